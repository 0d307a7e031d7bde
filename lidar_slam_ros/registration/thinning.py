"""Thinning to a steady number of points, with a voxel size that follows the scene."""

import math

import numpy as np

from lidar_slam_ros.compiled import kernel
from lidar_slam_ros.geometry.voxels import EMPTY, empty_table, find_slot, scramble, voxel_key
from lidar_slam_ros.records import Array

_LEAST_M, _MOST_M = 0.03, 4.0
_GRID_STEP = np.array([0.8191725, 0.6710436, 0.5497005])  # Spreads the grid's shifts evenly.


@kernel
def _pick(table: Array, points: Array, starts: Array, size_m: float, shift: Array, seed: int,
          split_lines: bool, stride: int) -> int:
    """Keep a random point of each voxel in the table. Return their number, or -1 if too many."""
    count, last_key, slot, scale = 0, -1, 0, 1 / size_m
    for line in range(len(starts) - 1):
        level = line & 7 if split_lines else 0
        for i in range(starts[line] + (line + seed) % stride, starts[line + 1], stride):
            key = voxel_key(math.floor(points[i, 0] * scale + shift[0]),
                            math.floor(points[i, 1] * scale + shift[1]),
                            math.floor(points[i, 2] * scale + shift[2]), level)
            if key != last_key:
                slot, last_key = find_slot(table, key), key
                if table[slot, 0] == EMPTY:
                    table[slot, 0] = key
                    count += 1
                    if 2 * count > len(table):
                        return -1
            # The first point to enter a voxel is often there by its noise, so draw lots.
            table[slot, 1] = max(table[slot, 1], (scramble(i + (seed << 32)) << 31) | i)
    return count


class Thinner:
    """Keeps one point a voxel, and steers the voxel size by the number kept."""

    def __init__(self) -> None:
        self.size_m = 0.5
        self._scans = 0

    def choose(self, points: Array, starts: Array, target: int, split_lines: bool) -> Array:
        """Return the ascending indices of about `target` points.

        `split_lines` keeps apart lines that share their place in the LiDAR's frame.
        """
        if len(points) <= target:
            return np.arange(len(points))
        self._scans += 1
        shift = self._scans * _GRID_STEP % 1
        stride = max(len(points) // (10 * target), 1)
        attempts = 0
        while True:
            table = empty_table(2 * target)
            count = _pick(table, points, starts, self.size_m, shift, self._scans, split_lines,
                          stride)
            if count < 0:
                self.size_m *= 2
                continue
            used_m, attempts = self.size_m, attempts + 1
            self.size_m = min(max(used_m * (max(count, 1) / target) ** 0.5, _LEAST_M), _MOST_M)
            if count > 0.7 * target or used_m <= _LEAST_M or attempts >= 6:
                return np.sort(table[table[:, 0] != EMPTY, 1] & 0x7FFFFFFF)
