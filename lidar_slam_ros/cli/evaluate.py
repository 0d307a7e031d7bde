"""`lidar-slam evaluate`: compare a trajectory with the truth."""

import argparse
import json
from pathlib import Path
from typing import Any

from lidar_slam_ros.evaluation.metrics import compare
from lidar_slam_ros.io.trajectory import read_tum

_STATISTICS = ('rmse', 'mean', 'median', 'max')
_LABELS = {'translation_m': 'translation (m)', 'rotation_deg': 'rotation (deg)'}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the verb's arguments."""
    parser.add_argument('truth', type=Path, metavar='TRUTH', help='the true poses, a TUM file')
    parser.add_argument('estimate', type=Path, metavar='ESTIMATE',
                        help='the estimated poses, a TUM file')
    parser.add_argument('--no-align', action='store_true',
                        help='take both to be in the same frame, and skip the rigid alignment')
    parser.add_argument('--delta', type=float, default=1.0, metavar='D',
                        help='the stretch over which relative errors are taken (default: 1)')
    parser.add_argument('--delta-unit', choices=('m', 'frames'), default='m',
                        help='the unit of --delta (default: m)')
    parser.add_argument('--json', action='store_true', help='print JSON instead of a table')


def main(args: argparse.Namespace) -> int:
    """Print the absolute and relative pose errors."""
    summary = compare(read_tum(args.truth), read_tum(args.estimate), not args.no_align,
                      args.delta, args.delta_unit).summary()
    print(json.dumps(summary, indent=2) if args.json else _table(summary))
    return 0


def _table(summary: dict[str, Any]) -> str:
    lines = [f'{summary["poses"]} poses compared, '
             + ('after rigid alignment.' if summary['aligned'] else 'without alignment.')]
    if summary['unmatched']:
        lines.append(f'{summary["unmatched"]} more lie outside the truth or in its gaps.')
    lines += ['', ' ' * 20 + ''.join(f'{name:>11}' for name in _STATISTICS)]
    for metric in ('ape', 'rpe'):
        for key, label in _LABELS.items():
            if summary[metric]:
                figures = ''.join(f' {summary[metric][key][name]:10.4f}' for name in _STATISTICS)
                lines.append(f'{metric.upper()} {label:16}{figures}')
    delta = f'{summary["delta"]:g} {summary["delta_unit"]}'
    lines += ['', f'RPE is over {summary["rpe_pairs"]} stretches of {delta}.' if summary['rpe']
              else f'No RPE: the path is shorter than {delta}. Give a smaller --delta.']
    return '\n'.join(lines)
