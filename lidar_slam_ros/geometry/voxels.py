"""Voxel keys, and the open-addressing hash table that holds them."""

import math

import numpy as np

from lidar_slam_ros.compiled import inner, kernel
from lidar_slam_ros.records import Array

EMPTY = -1
_AXIS_MASK = (1 << 20) - 1  # Indices wrap: at 0.125 m, voxels 131 km apart share a key.


@inner
def voxel_key(ix: int, iy: int, iz: int, level: int) -> int:
    """Pack three voxel indices and a level below 8 into a non-negative integer."""
    return (level << 60) | ((ix & _AXIS_MASK) << 40) | ((iy & _AXIS_MASK) << 20) | (iz & _AXIS_MASK)


@inner
def scramble(key: int) -> int:
    """Return 31 well-mixed bits."""
    return (((key ^ (key >> 31)) * -7046029254386353131) >> 33) & 0x7FFFFFFF


@inner
def find_slot(table: Array, key: int) -> int:
    """Return the row of a (2^k, 2) table of keys and values that holds `key`, or would."""
    mask = len(table) - 1
    slot = scramble(key) & mask
    while table[slot, 0] != key and table[slot, 0] != EMPTY:
        slot = (slot + 1) & mask
    return slot


def empty_table(entries: int) -> Array:
    """Return a table that `entries` keys fill at most half."""
    return np.full((1 << (2 * max(entries, 1) - 1).bit_length(), 2), EMPTY, np.int64)


@kernel
def _visit(table: Array, xyz: Array, size_m: float, add: bool) -> Array:
    fresh = np.zeros(len(xyz), np.bool_)
    for i in range(len(xyz)):
        key = voxel_key(math.floor(xyz[i, 0] / size_m), math.floor(xyz[i, 1] / size_m),
                        math.floor(xyz[i, 2] / size_m), 0)
        slot = find_slot(table, key)
        if table[slot, 0] == EMPTY:
            fresh[i] = True
            if add:
                table[slot, 0] = key
    return fresh


@kernel
def _rehash(table: Array, keys: Array) -> None:
    for key in keys:
        table[find_slot(table, key), 0] = key


class VoxelSet:
    """The voxels of one size that points have fallen in."""

    def __init__(self, size_m: float) -> None:
        self.size_m = float(size_m)
        self._table = empty_table(0)
        self._count = 0

    def add(self, xyz: Array) -> Array:
        """Add points, and return a mask of those that are the first in their voxel."""
        if 2 * (self._count + len(xyz)) > len(self._table):
            keys = self._table[self._table[:, 0] != EMPTY, 0]
            self._table = empty_table(self._count + len(xyz))
            _rehash(self._table, keys)
        fresh = _visit(self._table, np.ascontiguousarray(xyz, float), self.size_m, True)
        self._count += int(np.count_nonzero(fresh))
        return fresh

    def lacks(self, xyz: Array) -> Array:
        """Return a mask of the points whose voxel is not in the set."""
        return _visit(self._table, np.ascontiguousarray(xyz, float), self.size_m, False)
