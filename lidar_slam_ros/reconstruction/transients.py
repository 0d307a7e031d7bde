"""Telling the points of moving objects: rays went through their place at other times.

Log-odds alone would also erase thin beams and every edge, where a voxel is partly empty. Those
are seen again and again, though, and a passer-by is not.
"""

import numpy as np
from scipy.spatial import cKDTree

from lidar_slam_ros.reconstruction.occupancy import PIERCE_VOXELS
from lidar_slam_ros.records import Array

MARGIN_VOXELS = 4.0

_NEIGHBOURS = 24
_SAME_VISIT_KEYFRAMES = 1
_LEAST_PIERCINGS = 1.0  # The mean over the points that were seen together.
_PIERCINGS_A_RETURN = 4.0
_FLAT_TRUST, _GONE_SHARE = 0.5, 0.3
_CHUNK = 50_000


def find_moving(points: Array, voxel_m: float) -> Array:
    """Return a mask of the points that belong to something which has since left, or came later."""
    xyz, pierced, keyframes = (np.ascontiguousarray(points[name])
                               for name in ('xyz', 'pierced', 'keyframe'))
    moving = np.zeros(len(points), bool)
    if not pierced.any():
        return moving
    reach_m = MARGIN_VOXELS / 2 * voxel_m
    # By chance no ray pierces some points of a moving object, so their neighbours speak for them.
    distances_m, _ = cKDTree(xyz[pierced > 0]).query(xyz, distance_upper_bound=reach_m)
    suspects = np.flatnonzero(np.isfinite(distances_m))
    returns = _returns(points, xyz, suspects, PIERCE_VOXELS * voxel_m)
    # Time as a fourth axis: the neighbours that count were seen together with the point.
    events = np.column_stack([xyz, keyframes * (0.6 * reach_m)])[suspects]
    tree = cKDTree(events, balanced_tree=False)
    votes = np.vstack([np.column_stack([pierced[suspects], returns, np.ones(len(suspects))]),
                       np.zeros(3)]).astype(np.float32)
    near = np.concatenate([
        tree.query(part, _NEIGHBOURS, distance_upper_bound=reach_m)[1].astype(np.int32)
        for part in np.array_split(events, len(events) // _CHUNK + 1)])
    through, again, count = (column[near].sum(1) for column in votes.T)
    own_through, own_again, _ = votes[:-1].T
    together = (through >= _LEAST_PIERCINGS * count) & (through > _PIERCINGS_A_RETURN * again)
    alone = own_through > _PIERCINGS_A_RETURN * (own_again + 1)
    gone = alone | together & (own_through >= own_again)
    # Feet are too near the floor to be pierced. They go with the body, unless they lie flat.
    is_loose = (points['trust'][suspects] < _FLAT_TRUST) | (own_through > own_again)
    for _ in range(2):
        gone |= is_loose & (np.append(gone, False)[near].sum(1) >= _GONE_SHARE * count)
    moving[suspects] = gone
    return moving


def _returns(points: Array, xyz: Array, suspects: Array, radius_m: float) -> Array:
    """Count the points from other visits that lie on each suspect's disc."""
    tree, keyframes = cKDTree(xyz, balanced_tree=False), np.array(points['keyframe'])
    counts = []
    for part in np.array_split(suspects, len(suspects) // _CHUNK + 1):
        near = tree.query(xyz[part], _NEIGHBOURS, distance_upper_bound=radius_m)[1]
        row, column = np.nonzero(near < len(xyz))
        own, other = part[row], near[row, column]
        off_m = ((xyz[other] - xyz[own]) * points['normal'][own]).sum(1)
        again = (np.abs(keyframes[other] - keyframes[own]) > _SAME_VISIT_KEYFRAMES) & (
            np.abs(off_m) < radius_m / 2)
        # Where the search was cut short, the place holds more than was counted.
        counts.append(np.bincount(row[again], minlength=len(part))
                      * np.where(near[:, -1] < len(xyz), 4, 1))
    return np.concatenate(counts)
