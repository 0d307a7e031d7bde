"""The results of peers.py, as a Markdown table and as a plot of accuracy against cost."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from peers_adapters import DEFAULT, PEERS
from peers_worker import READING

from lidar_slam_ros.io.atomic import replacing

ODOMETRY = 'lidar-slam run --odometry-only'
FULL = 'lidar-slam run'
_REFERENCE = 'RKO-LIO'
_LEAST_SHARE_OF_SCANS = 0.8  # A setting must not win by leaving out the hard part of a flight.
_STYLES = {ODOMETRY: ('#0072b2', 'o'), FULL: ('#003a5d', 'D'), 'RKO-LIO': ('#d55e00', 's'),
           'GenZ-LIO': ('#009e73', '^'), 'KISS-ICP': ('#e69f00', 'v'),
           'KISS-SLAM': ('#cc79a7', 'P')}

NOTES = f"""\
- RMSE is of position after rigid alignment. A peer has a row for its default and, if one did
  better, for its most accurate setting. The JSON file has every trial.
- CPU, wall time and memory are of the whole process, with start-up and reading. The ratio is of
  CPU, to {_REFERENCE} with its default settings. The strict ratio charges {_REFERENCE} only for
  its own work and the reading floor, as if the rest of its feeding were free.
- Feeding is the part of a peer's CPU time that is not spent in the peer: starting Python and
  Numba, reading, decoding, the encoder and conversions. The feeding floor shows its memory.
- Time per scan is CPU time. For a peer it leaves feeding out. For lidar-slam it includes decoding
  and the encoder, and is the sum of the stages' medians or 99th percentiles.
- Peers get a planar scanner's lines in longer sweeps, so they count fewer and larger scans.
"""


@dataclass
class Row:
    """One system with one setting, on one flight. None stands for not measured."""

    system: str
    trial: str = DEFAULT
    settings: dict[str, Any] = field(default_factory=dict)
    sweep_s: float | None = None
    version: str = ''
    problem: str = ''
    rmse_m: float | None = None
    scans_in: int | None = None
    scans_used: int | None = None
    cpu_s: float | None = None
    feeding_cpu_s: float | None = None
    wall_s: float | None = None
    peak_mb: float | None = None
    scan_mean_ms: float | None = None
    scan_median_ms: float | None = None
    scan_p99_ms: float | None = None


def _rank(row: Row) -> tuple[bool, float]:
    if row.rmse_m is None:
        return True, float('inf')
    return row.scans_used < _LEAST_SHARE_OF_SCANS * row.scans_in, row.rmse_m


def _by_system(rows: list[Row]) -> dict[str, list[Row]]:
    return {row.system: [each for each in rows if each.system == row.system] for row in rows}


def _cell(value: float | None, layout: str) -> str:
    return '' if value is None else format(value, layout)


def _line(row: Row, reference_cpu_s: float | None, strict_cpu_s: float | None) -> str:
    setting = row.trial + (f', {row.sweep_s:g} s sweeps' if row.sweep_s else '')
    ratio = row.cpu_s and reference_cpu_s and row.cpu_s / reference_cpu_s
    strict = row.system in (ODOMETRY, FULL) and row.cpu_s and strict_cpu_s
    cells = [f'{row.system} {row.version}'.strip(), setting if row.system in _STYLES else '',
             row.problem.replace('|', '/') or _cell(row.rmse_m, '.4f'),
             f'{row.scans_used}/{row.scans_in}' if row.scans_used else '',
             _cell(row.cpu_s, '.2f'), _cell(ratio, '.2f'),
             f'{row.cpu_s / strict_cpu_s:.2f}' if strict else '',
             _cell(row.feeding_cpu_s and row.feeding_cpu_s / row.cpu_s, '.0%'),
             _cell(row.wall_s, '.2f'), _cell(row.scan_median_ms, '.1f'),
             _cell(row.scan_p99_ms, '.1f'), _cell(row.peak_mb, '.0f')]
    return f'| {" | ".join(cells)} |'


def table(flight: str, rows: list[Row]) -> str:
    """Return one flight's section."""
    reference = next((row for row in rows if row.system == _REFERENCE), Row(_REFERENCE))
    reading_cpu_s = next(row.cpu_s for row in rows if row.system == READING)
    strict_cpu_s = reference.cpu_s and reading_cpu_s and (
        reference.cpu_s - reference.feeding_cpu_s + reading_cpu_s)
    lines = [f'## {flight}', '',
             '| System | Setting | RMSE (m) | Scans | CPU (s) | Ratio | Strict ratio | Feeding '
             '| Wall (s) | Median (ms) | 99% (ms) | Memory (MB) |', '|---|---' + '|--:' * 10 + '|']
    for trials in _by_system(rows).values():
        best = min(trials, key=_rank)
        lines += [_line(row, reference.cpu_s, strict_cpu_s)
                  for row in trials if row is trials[0] or row is best]
    return '\n'.join(lines) + '\n'


def plot(paths: list[Path], flights: dict[str, list[Row]]) -> None:
    """Draw a panel for each flight, and save the figure in each path's format."""
    from matplotlib.figure import Figure

    columns = min(len(flights), 2 if len(flights) == 4 else 3)
    lines = -(-len(flights) // columns)
    figure = Figure(figsize=(max(4.2 * columns, 7.5), 3.4 * lines + 1), layout='constrained')
    legend = {}
    for place, (flight, rows) in enumerate(flights.items(), start=1):
        axes = figure.add_subplot(lines, columns, place)
        _panel(axes, flight, rows)
        handles, labels = axes.get_legend_handles_labels()
        legend.update(zip(labels, handles, strict=True))
    if legend:
        figure.legend(legend.values(), legend, loc='outside lower center', ncols=4, frameon=False,
                      fontsize='small', title_fontsize='small',
                      title="Filled: the most accurate setting. Hollow: the peer's others.")
    for path in paths:
        with replacing(path) as temporary:
            figure.savefig(temporary, dpi=150)


def _panel(axes: Any, flight: str, rows: list[Row]) -> None:
    from matplotlib.ticker import LogLocator, NullFormatter

    axes.set(title=flight, xlabel='CPU time of the whole process (s)', ylabel='Position RMSE (m)')
    for system, trials in _by_system(rows).items():
        if system not in _STYLES:
            if trials[0].cpu_s:
                axes.axvline(trials[0].cpu_s, color='0.5', linewidth=1, label=system,
                             linestyle=':' if system == READING else '--')
            continue
        colour, marker = _STYLES[system]
        best = min(trials, key=_rank)
        for row in trials:
            if row.rmse_m is not None:
                axes.plot(row.cpu_s, row.rmse_m, marker, color=colour,
                          markersize=7 if system in PEERS else 8,
                          markerfacecolor=colour if row is best else 'none',
                          label=system if row is best else None)
    if any(row.rmse_m for row in rows):
        axes.set(xscale='log', yscale='log')
        for axis in (axes.xaxis, axes.yaxis):
            low, high = axis.get_view_interval()
            axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1000 * low else (1,)))
            axis.set_major_formatter('{x:g}')
            axis.set_minor_formatter(NullFormatter())
    axes.grid(color='0.92')
    axes.spines[['top', 'right']].set_visible(False)
