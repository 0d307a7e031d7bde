"""A map of surfaces or edges that matches each point to the patch that predicts it best."""

import math
from dataclasses import dataclass

import numpy as np

from lidar_slam_ros.compiled import inner, kernel
from lidar_slam_ros.geometry.moments import (
    AXIS,
    COUNT,
    FINEST_M,
    LAST_SEEN,
    LEVELS,
    NORMAL,
    PATCH_COLUMNS,
    SPREAD,
    VOXEL_COLUMNS,
    fill_table,
    insert_points,
    patch_at,
)
from lidar_slam_ros.geometry.voxels import EMPTY, empty_table
from lidar_slam_ros.records import Array

# A match's row: the plane `normal . x = offset`, the variance of a point's distance from it, and
# the variance of the patch's own points. A variance of zero means no match.
MATCH_COLUMNS, OFFSET, VARIANCE, SCATTER = 6, 3, 4, 5

_LEAST_POINTS = 6
# Errors of the fit and of the shape are shared by many points, so they count this much extra.
_SHAPE_WEIGHT, _FIT_WEIGHT = 4.0, 8.0


@inner
def _plane(patches: Array, row: int, a: float, b: float, c: float, size: float,
           noise: float) -> tuple[float, float]:
    """Return the height of the point (a, b, c) over a patch, and its variance if it lies on it.

    The variance is infinite if the patch is no plane.
    """
    n, thin, narrow = patches[row, COUNT], patches[row, SPREAD], patches[row, SPREAD + 1]
    # One scan line and its range noise look like a plane, but a narrow one.
    if n < _LEAST_POINTS or thin > 0.1 * narrow or narrow < max(0.04 * size * size, 3 * noise):
        return 0.0, np.inf
    height = patches[row, NORMAL] * a + patches[row, NORMAL + 1] * b + patches[row, NORMAL + 2] * c
    along = (patches[row, AXIS] * a + patches[row, AXIS + 1] * b + patches[row, AXIS + 2] * c) ** 2
    across = a * a + b * b + c * c - height * height - along
    leverage = (1 + along / patches[row, SPREAD + 2] + across / narrow) / n
    scatter = (n * thin + 4 * noise) / (n + 1)
    bend = max(scatter - noise, 0.0)
    return height, (scatter + _SHAPE_WEIGHT * bend) * (1 + _FIT_WEIGHT * leverage)


@inner
def _normal(patches: Array, row: int) -> tuple[float, float, float]:
    return patches[row, NORMAL], patches[row, NORMAL + 1], patches[row, NORMAL + 2]


@inner
def _far_side(x: float, size: float) -> float:
    """Return the shift that leads to the farther of the two vertices round a coordinate."""
    return size if x / size - math.floor(x / size) < 0.5 else -size


@kernel
def _match_planes(table: Array, voxels: Array, tags: Array, patches: Array, epoch: int,
                  xyz: Array, slack_m: Array, noise_m: float) -> Array:
    matches = np.zeros((len(xyz), MATCH_COLUMNS))
    noise = noise_m * noise_m
    for i in range(len(xyz)):
        x, y, z = xyz[i, 0], xyz[i, 1], xyz[i, 2]
        best, chosen, height, nx, ny, nz = np.inf, 0, 0.0, 0.0, 0.0, 0.0
        for level in range(LEVELS - 1, -1, -1):
            size = FINEST_M * (1 << level)
            if size < slack_m[i] and best < np.inf:
                break
            row, a, b, c = patch_at(table, voxels, tags, patches, epoch, x, y, z, level)
            above, variance = _plane(patches, row, a, b, c, size, noise)
            n = patches[row, COUNT]
            if variance < best:
                best, chosen, height = variance, level, above
                nx, ny, nz = _normal(patches, row)
                matches[i, SCATTER] = patches[row, SPREAD] * n / (n - 3)
            # Go finer only while that may still pay.
            elif best < 10 * noise:
                break
            if best < 2 * noise or n < 2 * _LEAST_POINTS:
                break
        if best == np.inf:
            continue
        # On a bent surface a patch's middle lies to one side of its plane, and its rim to the
        # other. The mean with a patch that has the point on its rim is free of that bias.
        size, steepest = FINEST_M * (1 << chosen), max(abs(nx), abs(ny), abs(nz))
        dx = _far_side(x, size) * (abs(nx) < steepest)
        dy = _far_side(y, size) * (abs(ny) < steepest)
        dz = _far_side(z, size) * (abs(nz) < steepest)
        row, a, b, c = patch_at(table, voxels, tags, patches, epoch, x + dx, y + dy, z + dz, chosen)
        above, variance = _plane(patches, row, a - dx, b - dy, c - dz, size, noise)
        mx, my, mz = _normal(patches, row)
        cosine = nx * mx + ny * my + nz * mz
        if variance < 20 * (best + noise) and abs(cosine) > 0.8:
            sign, scale = math.copysign(1.0, cosine), 1 / math.sqrt(2 + 2 * abs(cosine))
            nx, ny, nz = nx + sign * mx, ny + sign * my, nz + sign * mz
            nx, ny, nz = nx * scale, ny * scale, nz * scale
            height = (height + sign * above) * scale
        matches[i, 0], matches[i, 1], matches[i, 2] = nx, ny, nz
        matches[i, OFFSET] = nx * x + ny * y + nz * z - height
        matches[i, VARIANCE] = best + noise / 2
    return matches


@kernel
def _match_lines(table: Array, voxels: Array, tags: Array, patches: Array, epoch: int,
                 xyz: Array, noise_m: float) -> Array:
    matches = np.zeros((2 * len(xyz), MATCH_COLUMNS))
    noise = noise_m * noise_m
    for i in range(len(xyz)):
        x, y, z = xyz[i, 0], xyz[i, 1], xyz[i, 2]
        best = np.inf
        for level in range(LEVELS - 2, 0, -1):
            row, a, b, c = patch_at(table, voxels, tags, patches, epoch, x, y, z, level)
            n = patches[row, COUNT]
            if n < 5:
                break
            width, length = patches[row, SPREAD + 1], patches[row, SPREAD + 2]
            size = FINEST_M * (1 << level)
            scatter = (n * width + 4 * noise) / (n + 1)
            if width > 0.05 * length or length < 0.1 * size * size or scatter >= best:
                continue
            best = scatter
            ux, uy, uz = patches[row, AXIS], patches[row, AXIS + 1], patches[row, AXIS + 2]
            nx, ny, nz = (uy, -ux, 0.0) if abs(uz) < 0.7 else (0.0, uz, -uy)
            scale = (nx * nx + ny * ny + nz * nz) ** -0.5
            nx, ny, nz = nx * scale, ny * scale, nz * scale
            # The distance from a line is that from two planes which cross in it.
            for k in range(2 * i, 2 * i + 2):
                matches[k, 0], matches[k, 1], matches[k, 2] = nx, ny, nz
                matches[k, OFFSET] = nx * (x - a) + ny * (y - b) + nz * (z - c)
                # Where an edge is found depends on the side it is seen from.
                matches[k, VARIANCE] = 8 * (scatter * (1 + 8 / n) + noise)
                matches[k, SCATTER] = width
                nx, ny, nz = uy * nz - uz * ny, uz * nx - ux * nz, ux * ny - uy * nx
    return matches


@dataclass
class SurfaceMap:
    """Points summarised in voxels. Past `max_voxels`, those seen longest ago are forgotten."""

    max_voxels: int | None = None
    cached_patches: int = 1 << 16

    def __post_init__(self) -> None:
        self.voxel_count = 0
        self._epoch = 0
        self._voxels = np.empty((0, VOXEL_COLUMNS))
        self._table = empty_table(0)
        self._tags = np.full((self.cached_patches, 2), EMPTY, np.int64)
        self._patches = np.zeros((self.cached_patches, PATCH_COLUMNS), np.float32)

    def insert(self, xyz: Array, origin: Array | None) -> None:
        """Add float64 points that were seen from `origin`, or that are of a finished map."""
        self._make_room(LEVELS * len(xyz))
        self._epoch += 1
        self.voxel_count = insert_points(
            self._table, self._voxels, self.voxel_count, xyz,
            np.zeros(3) if origin is None else np.array(origin, float),
            2 * FINEST_M if origin is None else 0.0, self._epoch)

    def refit(self) -> None:
        """Forget the cached patches, so that the next match sees every inserted point."""
        self._epoch += 11

    def match_planes(self, xyz: Array, slack_m: Array, noise_m: float) -> Array:
        """Return a match a point; `slack_m` is how far each may be from its true place."""
        return _match_planes(self._table, self._voxels, self._tags, self._patches, self._epoch,
                             xyz, slack_m, noise_m)

    def match_lines(self, xyz: Array, noise_m: float) -> Array:
        """Return two matches a point: planes that cross in the line through it."""
        return _match_lines(self._table, self._voxels, self._tags, self._patches, self._epoch,
                            xyz, noise_m)

    def _make_room(self, extra: int) -> None:
        if self.voxel_count + extra <= len(self._voxels):
            return
        keys, rows = self._table[self._table[:, 0] != EMPTY].T
        capacity = 2 * (len(rows) + extra)
        if self.max_voxels is not None and capacity > self.max_voxels:
            newest = np.argsort(-self._voxels[rows, LAST_SEEN], kind='stable')
            kept = newest[:2 * self.max_voxels // 3]
            keys, rows = keys[kept], rows[kept]
            capacity = max(self.max_voxels, len(rows) + 2 * extra)
        voxels = np.empty((capacity, VOXEL_COLUMNS))
        np.take(self._voxels, rows, axis=0, out=voxels[:len(rows)], mode='clip')
        self._voxels, self._table, self.voxel_count = voxels, empty_table(capacity), len(rows)
        fill_table(self._table, np.ascontiguousarray(keys))
