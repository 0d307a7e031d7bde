"""Point moments in voxels of six sizes, and the patches fitted to them.

A patch is fitted to the eight voxels round a grid vertex, and a point uses the patch of its
nearest vertex. So the point is never near the patch's border, and a wall that lies along a voxel
face is not cut into two biased halves. Patches are fitted when asked for and kept for a while.
"""

import math

from lidar_slam_ros.compiled import inner, kernel
from lidar_slam_ros.geometry.eigen import eigenvalues, eigenvector
from lidar_slam_ros.geometry.voxels import EMPTY, find_slot, scramble, voxel_key
from lidar_slam_ros.records import Array

LEVELS = 6
FINEST_M = 0.125
# A voxel narrower than this share of the range would hold too few points to be of use.
_LEAST_SIZE_PER_RANGE = 0.015

# A voxel's row: count, sums of x y z and of xx xy xz yy yz zz from its corner, last insertion.
VOXEL_COLUMNS, LAST_SEEN = 11, 10
# A patch's row. The centre is relative to the vertex; spreads are the eigenvalues, ascending.
PATCH_COLUMNS = 16
COUNT, CENTRE, NORMAL, AXIS, SPREAD = 0, 1, 4, 7, 10


@kernel
def insert_points(table: Array, voxels: Array, used: int, xyz: Array, origin: Array,
                  finest_m: float, epoch: int) -> int:
    """Add points to each level, and return the number of voxels in use.

    Levels below `finest_m` are left out or, if that is zero, those too fine as seen from `origin`.
    """
    for i in range(len(xyz)):
        x, y, z = xyz[i, 0], xyz[i, 1], xyz[i, 2]
        least_m = finest_m or _LEAST_SIZE_PER_RANGE * math.sqrt(
            (x - origin[0]) ** 2 + (y - origin[1]) ** 2 + (z - origin[2]) ** 2)
        for level in range(LEVELS):
            size = FINEST_M * (1 << level)
            if size < least_m and level < LEVELS - 2:
                continue
            ix, iy, iz = math.floor(x / size), math.floor(y / size), math.floor(z / size)
            key = voxel_key(ix, iy, iz, level)
            slot = find_slot(table, key)
            if table[slot, 0] == EMPTY:
                table[slot, 0], table[slot, 1] = key, used
                for column in range(VOXEL_COLUMNS):
                    voxels[used, column] = 0.0
                used += 1
            row = table[slot, 1]
            a, b, c = x - ix * size, y - iy * size, z - iz * size
            voxels[row, 0] += 1.0
            voxels[row, 1] += a
            voxels[row, 2] += b
            voxels[row, 3] += c
            voxels[row, 4] += a * a
            voxels[row, 5] += a * b
            voxels[row, 6] += a * c
            voxels[row, 7] += b * b
            voxels[row, 8] += b * c
            voxels[row, 9] += c * c
            voxels[row, LAST_SEEN] = epoch
    return used


@kernel
def fill_table(table: Array, keys: Array) -> None:
    """Enter each key with its own index as the value."""
    for row in range(len(keys)):
        slot = find_slot(table, keys[row])
        table[slot, 0], table[slot, 1] = keys[row], row


@inner
def _fit(table: Array, voxels: Array, ix: int, iy: int, iz: int, level: int, patches: Array,
         out: int) -> None:
    size = FINEST_M * (1 << level)
    n = x = y = z = xx = xy = xz = yy = yz = zz = 0.0
    for corner in range(8):
        dx, dy, dz = corner & 1, (corner >> 1) & 1, corner >> 2
        slot = find_slot(table, voxel_key(ix - dx, iy - dy, iz - dz, level))
        if table[slot, 0] == EMPTY:
            continue
        row = table[slot, 1]
        m, sx, sy, sz = voxels[row, 0], voxels[row, 1], voxels[row, 2], voxels[row, 3]
        a, b, c = -dx * size, -dy * size, -dz * size
        tx, ty, tz = sx + m * a, sy + m * b, sz + m * c
        n, x, y, z = n + m, x + tx, y + ty, z + tz
        xx += voxels[row, 4] + a * (sx + tx)
        xy += voxels[row, 5] + a * sy + b * tx
        xz += voxels[row, 6] + a * sz + c * tx
        yy += voxels[row, 7] + b * (sy + ty)
        yz += voxels[row, 8] + b * sz + c * ty
        zz += voxels[row, 9] + c * (sz + tz)
    patches[out, COUNT] = n
    if n < 4:
        return
    x, y, z = x / n, y / n, z / n
    xx, xy, xz = xx / n - x * x, xy / n - x * y, xz / n - x * z
    yy, yz, zz = yy / n - y * y, yz / n - y * z, zz / n - z * z
    spreads = eigenvalues(xx, xy, xz, yy, yz, zz)
    normal = eigenvector(xx, xy, xz, yy, yz, zz, spreads[0])
    axis = eigenvector(xx, xy, xz, yy, yz, zz, spreads[2])
    centre = (x, y, z)
    for k in range(3):
        patches[out, CENTRE + k] = centre[k]
        patches[out, NORMAL + k] = normal[k]
        patches[out, AXIS + k] = axis[k]
        patches[out, SPREAD + k] = max(spreads[k], 1e-10)


@inner
def patch_at(table: Array, voxels: Array, tags: Array, patches: Array, epoch: int, x: float,
             y: float, z: float, level: int) -> tuple[int, float, float, float]:
    """Return the row of the patch round a point, and the point relative to the patch's centre.

    `tags` holds each row's key and the last epoch in which it may be used.
    """
    size = FINEST_M * (1 << level)
    ix, iy, iz = math.floor(x / size + 0.5), math.floor(y / size + 0.5), math.floor(z / size + 0.5)
    key = voxel_key(ix, iy, iz, level)
    row = scramble(key) & (len(tags) - 1)
    if tags[row, 0] != key or tags[row, 1] < epoch:
        _fit(table, voxels, ix, iy, iz, level, patches, row)
        tags[row, 0] = key
        # A patch of many points changes little with one more scan, unless the map is young.
        tags[row, 1] = epoch + min(int(patches[row, COUNT]) // 25, 10, epoch // 10)
    return (row, x - ix * size - patches[row, CENTRE], y - iy * size - patches[row, CENTRE + 1],
            z - iz * size - patches[row, CENTRE + 2])
