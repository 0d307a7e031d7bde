"""Zhen's model (4.2 to 4.11): each point restrains the pose with a force and a torque.

Three things differ from the thesis. Forces are bounded at grazing incidence. A point counts only
if the motion really takes it off its surface, so that noise in the normals is no information. And
a rotation may turn about any point, so a pipe is degenerate from anywhere inside it.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from lidar_slam_ros.compiled import kernel
from lidar_slam_ros.records import Array

LEAST_INCIDENCE = 0.3  # Cosine.
_LEAST_FACING = 0.3  # Cosine between a point's motion and its normal.
_LEAST_LEVER_M = 0.5
_NORMAL_NOISE = 0.003  # A force direction this weak is noise, and cannot stand in for a torque.


@dataclass(frozen=True, slots=True)
class Localizability:
    """Six motions and how firmly each is restrained: three translations, then three rotations.

    Each three are in ascending order. A translation's strength is the mean force along it. A
    rotation's is the mean of each point's torque over its distance from the axis. Neither has a
    unit, so one limit serves both, in a room and in a hangar.
    """

    strengths: Array  # (6,)
    motions: Array  # (6, 6): each row is (translation, rotation vector) at the origin.
    moments: Array  # 6x6: the mean of [F; T] times its transpose.

    @property
    def directions(self) -> Array:
        """The (6, 3) unit directions of the translations and axes of the rotations."""
        directions = np.concatenate([self.motions[:3, :3], self.motions[3:, 3:]])
        # An eigenvector's sign is arbitrary, so make its largest part positive.
        directions *= np.sign(directions[np.arange(6), np.abs(directions).argmax(1)])[:, None]
        return directions


@kernel
def _wrenches(xyz: Array, normals: Array) -> Array:
    rows = np.empty((10, len(xyz)))
    count = 0
    for i in range(len(xyz)):
        x, y, z = xyz[i, 0], xyz[i, 1], xyz[i, 2]
        a, b, c = normals[i, 0], normals[i, 1], normals[i, 2]
        if a * a + b * b + c * c > 0.25:
            gain = 1 / max(abs(a * x + b * y + c * z) / np.sqrt(x * x + y * y + z * z + 1e-12),
                           LEAST_INCIDENCE)
            a, b, c = a * gain, b * gain, c * gain
            values = (a, b, c, y * c - z * b, z * a - x * c, x * b - y * a, x, y, z, gain)
            for k in range(10):
                rows[k, count] = values[k]
            count += 1
    return rows[:, :count]


def wrenches(xyz: Array, normals: Array) -> Array:
    """Return a (10, m) table of force, torque, position and |force|, seen from the origin.

    The first six rows are Zhen's F and T, but for their sign. Zero normals are left out.
    """
    return np.ascontiguousarray(
        _wrenches(np.ascontiguousarray(xyz, float), np.ascontiguousarray(normals, float)))


@kernel
def _restrain(table: Array, motions: Array, sums: Array) -> None:
    """Add, for each motion, the forces along the ways that it moves the points."""
    for k in range(6):
        vx, vy, vz = motions[k, 0], motions[k, 1], motions[k, 2]
        wx, wy, wz = motions[k, 3], motions[k, 4], motions[k, 5]
        total = 0.0
        for i in range(table.shape[1]):
            x, y, z = table[6, i], table[7, i], table[8, i]
            along = abs(vx * table[0, i] + vy * table[1, i] + vz * table[2, i]
                        + wx * table[3, i] + wy * table[4, i] + wz * table[5, i])
            # A point near the axis hardly moves, and which way it does is noise.
            along /= np.sqrt(max((vx + wy * z - wz * y) ** 2 + (vy + wz * x - wx * z) ** 2
                                 + (vz + wx * y - wy * x) ** 2, _LEAST_LEVER_M**2))
            total += along * (along > _LEAST_FACING * table[9, i])
        sums[k] += total


@dataclass(frozen=True, slots=True)
class View:
    """The wrenches of one scan, about the place that it was taken from."""

    origin: Array
    table: Array
    moments: Array  # 6x6: [F; T] times its transpose.

    @classmethod
    def of(cls, origin: Array, arms: Array, normals: Array) -> 'View':
        """Return the view of the points `origin + arms`."""
        table = wrenches(arms, normals)
        return cls(origin, table, table[:6] @ table[:6].T)


def assess(views: Iterable[View], origin: Array) -> Localizability:
    """Judge views together, as if from one pose at `origin`. Nothing in view has no strength."""
    views = list(views)
    # A motion at `origin` is the motion shifts[k] @ motion at view k.
    shifts = np.tile(np.eye(6), (len(views), 1, 1))
    levers = np.array([view.origin - origin for view in views])
    shifts[:, (0, 1, 2), (4, 5, 3)] = levers[:, (2, 0, 1)]
    shifts[:, (0, 1, 2), (5, 3, 4)] = -levers[:, (1, 2, 0)]
    moments = (shifts.transpose(0, 2, 1) @ [view.moments for view in views] @ shifts).sum(0)
    forces, directions = np.linalg.eigh(moments[:3, :3])
    usable = forces > _NORMAL_NOISE * forces.sum() + 1e-12
    # With each rotation goes the translation that hides the most of it.
    slide = -(directions[:, usable] / forces[usable]) @ directions[:, usable].T @ moments[:3, 3:]
    axes = np.linalg.eigh(moments[3:, 3:] + moments[3:, :3] @ slide)[1]
    motions = np.zeros((6, 6))
    motions[:3, :3], motions[3:, :3], motions[3:, 3:] = directions.T, (slide @ axes).T, axes.T
    sums = np.zeros(6)
    for view, shift in zip(views, shifts, strict=True):
        _restrain(view.table, motions @ shift.T, sums)
    count = max(sum(view.table.shape[1] for view in views), 1)
    strengths = sums / count
    order = np.concatenate([np.argsort(strengths[:3], kind='stable'),
                            3 + np.argsort(strengths[3:], kind='stable')])
    return Localizability(strengths[order], motions[order], moments / count)


def range_strengths(forces: Array, directions: Array) -> Array:
    """Return the sum of (..., a, 3) unit forces of anchors (4.10) along (..., k, 3) directions.

    As with a point, a force that lies nearly across a direction does not count.
    """
    along = np.abs(forces @ directions.swapaxes(-1, -2))
    strengths: Array = (along * (along > _LEAST_FACING)).sum(-2)
    return strengths
