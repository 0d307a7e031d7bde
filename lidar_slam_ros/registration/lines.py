"""Scan lines: finding them, and LOAM's smoothness along them (Oelsch 2.1.4, Li 3.15)."""

import math

import numpy as np

from lidar_slam_ros.compiled import inner, kernel
from lidar_slam_ros.records import Array

MAX_LINES = 1024
# Beam counts of clouds that store one firing after another and have no ring field.
_STRIDES = (1, 4, 6, 16, 32, 40, 64, 128)
_SECTORS, _EDGES_PER_SECTOR = 6, 3
_MOST_EDGE_LINES = 8


def guess_rings(x: Array, y: Array, z: Array) -> Array | None:
    """Return each point's line if the order of storage shows lines, or else None."""
    if len(x) < 8 * _STRIDES[-1]:
        return None
    probes = np.linspace(0, len(x) - 2 * _STRIDES[-1] - 1, 400).astype(int)

    def rays(shift: int) -> Array:
        xyz = np.column_stack([axis[probes + shift] for axis in (x, y, z)]).astype(float)
        unit: Array = xyz / np.linalg.norm(xyz, axis=1, keepdims=True)
        return unit

    steps_rad = {}
    with np.errstate(invalid='ignore', divide='ignore'):
        for stride in _STRIDES:
            first, second, third = rays(0), rays(stride), rays(2 * stride)
            step = np.linalg.norm(second - first, axis=1)
            bend = np.linalg.norm(third - 2 * second + first, axis=1)
            seen = np.isfinite(bend)
            if seen.sum() >= 20 and np.mean(bend[seen] < 0.3 * step[seen]) > 0.5:
                steps_rad[stride] = float(np.median(step[seen]))
    if not steps_rad or min(steps_rad.values()) > 0.03:
        return None
    return np.arange(len(x), dtype=np.int32) % np.int32(min(steps_rad, key=steps_rad.__getitem__))


@kernel
def order_by_line(x: Array, y: Array, z: Array, ring: Array, min_m: float,
                  max_m: float) -> tuple[Array, Array, Array]:
    """Return the valid points line by line as (x, y, z, range), their indices, and line starts."""
    starts = np.zeros(MAX_LINES + 1, np.int64)
    ranges = np.empty(len(x), np.float32)
    low = max(min_m, 1e-3)
    for i in range(len(x)):
        ranges[i] = math.sqrt(x[i] * x[i] + y[i] * y[i] + z[i] * z[i])
    for i in range(len(x)):
        if low <= ranges[i] <= max_m:
            starts[(ring[i] & (MAX_LINES - 1)) + 1] += 1
    free = np.zeros(MAX_LINES, np.int64)
    for line in range(MAX_LINES):
        free[line] = starts[line]
        starts[line + 1] += starts[line]
    points = np.empty((starts[MAX_LINES], 4), np.float32)
    source = np.empty(starts[MAX_LINES], np.int32)
    for i in range(len(x)):
        if low <= ranges[i] <= max_m:
            k = free[ring[i] & (MAX_LINES - 1)]
            free[ring[i] & (MAX_LINES - 1)] = k + 1
            points[k, 0], points[k, 1], points[k, 2], points[k, 3] = x[i], y[i], z[i], ranges[i]
            source[k] = i
    return points, source, starts


def line_statistics(points: Array) -> tuple[float, float]:
    """Return the angle between neighbours on a line (rad) and the range noise (m)."""
    probes = np.arange(1, len(points) - 1, max(len(points) // 400, 1))
    before, here, after = points[probes - 1], points[probes], points[probes + 1]
    steps = np.square(here[:, :3] / here[:, 3:] - after[:, :3] / after[:, 3:]).sum(1)
    kinks = np.abs(before[:, 3] - 2 * here[:, 3] + after[:, 3])
    middle = len(probes) // 2
    return (max(math.sqrt(np.sort(steps)[middle]), 1e-4),
            max(float(np.sort(kinks)[middle]) / (0.6745 * math.sqrt(6)), 0.003))


@inner
def _gap(points: Array, a: int, b: int) -> float:
    return math.sqrt((points[a, 0] - points[b, 0]) ** 2 + (points[a, 1] - points[b, 1]) ** 2
                     + (points[a, 2] - points[b, 2]) ** 2)


@kernel
def smooth_along_lines(points: Array, starts: Array, chosen: Array, step_rad: float,
                       noise_m: float, reach_m: float) -> tuple[Array, Array]:
    """Return the chosen points (ascending indices), and a mask of those on a smooth stretch.

    Those become the mean of the stretch, so the points that thinning drops still cut the noise.
    """
    xyz = np.empty((len(chosen), 3), np.float32)
    smooth = np.zeros(len(chosen), np.bool_)
    line = 0
    for k in range(len(chosen)):
        i = chosen[k]
        while starts[line + 1] <= i:
            line += 1
        x, y, z = np.float64(points[i, 0]), np.float64(points[i, 1]), np.float64(points[i, 2])
        spacing = points[i, 3] * step_rad
        half = min(max(int(reach_m / spacing), 1), 8, i - starts[line], starts[line + 1] - 1 - i)
        sx, sy, sz, count = x, y, z, 1
        for j in range(1, half + 1):
            a, b = i - j, i + j
            px, py = points[a, 0] + points[b, 0], points[a, 1] + points[b, 1]
            pz = points[a, 2] + points[b, 2]
            # On a straight stretch, a pair's midpoint is the mean of the points within it.
            bend = (px / 2 - sx / count) ** 2 + (py / 2 - sy / count) ** 2 + (
                pz / 2 - sz / count) ** 2
            if bend > 12 * noise_m * noise_m * (0.5 + 1 / count) or (
                    _gap(points, a, b) > 24 * j * spacing + 6 * noise_m):
                break
            sx, sy, sz, count = sx + px, sy + py, sz + pz, count + 2
        smooth[k] = count > 1
        xyz[k, 0], xyz[k, 1], xyz[k, 2] = sx / count, sy / count, sz / count
    return xyz, smooth


@inner
def _sharpness(points: Array, first: int, end: int, step_rad: float, noise_m: float,
               sharpness: Array) -> None:
    """Score one line: above zero for creases and for the near side of depth steps."""
    start = first
    for i in range(first, end):
        spacing = points[i, 3] * step_rad
        if i + 1 < end and _gap(points, i, i + 1) < 6 * (spacing + noise_m):
            continue
        # The stretch start..i is unbroken. Its ends are edges unless something hides them.
        if i - start >= 3:
            for tip, within, outer in ((start, start + 3, start - 1), (i, i - 3, i + 1)):
                facing = _gap(points, tip, within) < 6 * points[tip, 3] * step_rad + 2 * noise_m
                if first <= outer < end and facing and points[outer, 3] > points[tip, 3] + 0.3:
                    sharpness[tip] = 0.5 / points[tip, 3]
        # Along a plane the inverse range is nearly linear in the angle.
        total = 0.0
        for j in range(start, min(start + 10, i)):
            total += 1 / points[j, 3]
        for j in range(start + 5, i - 4):
            total += 1 / points[j + 5, 3]
            bend_m = abs(total * points[j, 3] - 11) / 10 * points[j, 3]
            total -= 1 / points[j - 5, 3]
            if bend_m > 4 * noise_m + 1.2 * points[j, 3] * step_rad:
                sharpness[j] = bend_m / points[j, 3]
        start = i + 1


@kernel
def find_edges(points: Array, starts: Array, step_rad: float, noise_m: float,
               phase: int) -> Array:
    """Return the indices of the sharpest points in each sector of each line.

    Of a dense sensor's lines every k-th is searched, and `phase` says which.
    """
    lines = 0
    for line in range(MAX_LINES):
        lines += starts[line + 1] > starts[line]
    skip = max(lines // _MOST_EDGE_LINES, 1)
    sharpness = np.zeros(len(points), np.float32)
    edges = np.empty(len(points), np.int64)
    count = 0
    for line in range(phase % skip, MAX_LINES, skip):
        first, end = starts[line], starts[line + 1]
        _sharpness(points, first, end, step_rad, noise_m, sharpness)
        # Lines that follow each other with no ring field get a sector for each 60 degrees.
        sectors = max(_SECTORS, int((end - first) * step_rad))
        for sector in range(sectors if end > first else 0):
            low = first + (end - first) * sector // sectors
            high = first + (end - first) * (sector + 1) // sectors
            for _ in range(_EDGES_PER_SECTOR):
                best, top = -1, 0.0
                for i in range(low, high):
                    if sharpness[i] > top:
                        best, top = i, sharpness[i]
                if best < 0:
                    break
                edges[count] = best
                count += 1
                for i in range(max(best - 5, first), min(best + 6, end)):
                    sharpness[i] = 0.0
    return edges[:count]
