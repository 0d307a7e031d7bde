"""The eigen decomposition of a symmetric 3x3 matrix in closed form, for plane and line fits."""

import math

from lidar_slam_ros.compiled import inner

Triple = tuple[float, float, float]


@inner
def eigenvalues(xx: float, xy: float, xz: float, yy: float, yz: float, zz: float) -> Triple:
    """Return the eigenvalues in ascending order."""
    mean = (xx + yy + zz) / 3
    a, b, c = xx - mean, yy - mean, zz - mean
    radius = math.sqrt((a * a + b * b + c * c + 2 * (xy * xy + xz * xz + yz * yz)) / 6)
    if radius < 1e-30:
        return mean, mean, mean
    determinant = a * (b * c - yz * yz) - xy * (xy * c - yz * xz) + xz * (xy * yz - b * xz)
    angle = math.acos(min(max(determinant / (2 * radius * radius * radius), -1.0), 1.0)) / 3
    largest = mean + 2 * radius * math.cos(angle)
    least = mean + 2 * radius * math.cos(angle + 2 * math.pi / 3)
    return least, 3 * mean - least - largest, largest


@inner
def eigenvector(xx: float, xy: float, xz: float, yy: float, yz: float, zz: float,
                value: float) -> Triple:
    """Return the unit eigenvector of a single eigenvalue, or zeros for a repeated one."""
    a, b, c = xx - value, yy - value, zz - value
    # Every row of the adjugate lies along the vector; take the longest.
    axx, ayy, azz = b * c - yz * yz, a * c - xz * xz, a * b - xy * xy
    axy, axz, ayz = xz * yz - xy * c, xy * yz - xz * b, xy * xz - a * yz
    if abs(axx) >= abs(ayy) and abs(axx) >= abs(azz):
        x, y, z = axx, axy, axz
    elif abs(ayy) >= abs(azz):
        x, y, z = axy, ayy, ayz
    else:
        x, y, z = axz, ayz, azz
    scale = 1 / max(math.sqrt(x * x + y * y + z * z), 1e-150)
    return x * scale, y * scale, z * scale
