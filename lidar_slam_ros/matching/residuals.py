"""Point-to-plane residuals of a moving scan, and their normal equations.

A correction has twelve parts, all on world axes: the translation and rotation of the body at the
scan's end, then the errors of the velocity and the angular rate with which it was deskewed.
"""

import numpy as np

from lidar_slam_ros.compiled import kernel
from lidar_slam_ros.geometry.surface_map import OFFSET, VARIANCE
from lidar_slam_ros.records import Array

_KERNEL_SIGMAS = 3.5  # Geman-McClure: a residual of this many sigmas has a quarter of the weight.


@kernel
def place(arms: Array, time_s: Array, turn: Array, origin: Array, drift: Array) -> Array:
    """Return world points, given their arms from the body and a correction.

    `turn` is the correction's rotation, `origin` the corrected position of the body and `drift`
    the correction's last six parts.
    """
    world = np.empty((len(arms), 3))
    for i in range(len(arms)):
        t, a, b, c = time_s[i], arms[i, 0], arms[i, 1], arms[i, 2]
        x = turn[0, 0] * a + turn[0, 1] * b + turn[0, 2] * c
        y = turn[1, 0] * a + turn[1, 1] * b + turn[1, 2] * c
        z = turn[2, 0] * a + turn[2, 1] * b + turn[2, 2] * c
        rx, ry, rz = t * drift[3], t * drift[4], t * drift[5]
        cx, cy, cz = ry * z - rz * y, rz * x - rx * z, rx * y - ry * x
        world[i, 0] = origin[0] + t * drift[0] + x + cx + (ry * cz - rz * cy) / 2
        world[i, 1] = origin[1] + t * drift[1] + y + cy + (rz * cx - rx * cz) / 2
        world[i, 2] = origin[2] + t * drift[2] + z + cz + (rx * cy - ry * cx) / 2
    return world


@kernel
def linearise(world: Array, origin: Array, point: Array, planes: Array,
              doubt: Array) -> tuple[Array, Array, Array]:
    """Return each match's (m, 6) pose Jacobian, residual and robust weight.

    `doubt` is the 6x6 covariance that the pose may still be off by; it widens the kernel.
    """
    jacobian = np.empty((len(point), 6))
    residual, weight = np.empty(len(point)), np.empty(len(point))
    for k in range(len(point)):
        i, nx, ny, nz = point[k], planes[k, 0], planes[k, 1], planes[k, 2]
        x, y, z = world[i, 0], world[i, 1], world[i, 2]
        a, b, c = x - origin[0], y - origin[1], z - origin[2]
        row = (nx, ny, nz, b * nz - c * ny, c * nx - a * nz, a * ny - b * nx)
        for m in range(6):
            jacobian[k, m] = row[m]
        variance = planes[k, VARIANCE]
        for m in range(6):
            for n in range(6):
                variance += jacobian[k, m] * doubt[m, n] * jacobian[k, n]
        residual[k] = nx * x + ny * y + nz * z - planes[k, OFFSET]
        weight[k] = 1 / (variance * (1 + residual[k] ** 2 / (_KERNEL_SIGMAS**2 * variance)) ** 2)
    return jacobian, residual, weight


@kernel
def normal_equations(jacobian: Array, residual: Array, weight: Array,
                     time_s: Array) -> tuple[Array, Array]:
    """Return the 12x12 information and the gradient. A rate's Jacobian is the pose's times t."""
    rows = np.empty((13, len(residual)))
    for k in range(len(residual)):
        root = np.sqrt(weight[k])
        rows[12, k] = root * residual[k]
        for m in range(6):
            rows[m, k] = root * jacobian[k, m]
            rows[m + 6, k] = root * jacobian[k, m] * time_s[k]
    products = np.empty((13, 13))
    for m in range(13):
        for n in range(m + 1):
            total = 0.0
            for k in range(len(residual)):
                total += rows[m, k] * rows[n, k]
            products[m, n] = products[n, m] = total
    return products[:12, :12], products[12, :12]
