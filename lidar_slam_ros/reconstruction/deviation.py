"""How far the scanned object lies from its reference mesh, and where that passes a tolerance."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from lidar_slam_ros.evaluation.surfaces import MeshSurface
from lidar_slam_ros.reconstruction.regions import clusters
from lidar_slam_ros.records import Array

REACH_M = 0.3  # Points farther from the reference are taken for its surroundings.

_LEAST_COSINE = 0.15  # Of incidence. A grazing ray cannot tell one side from the other.
_LEAST_AGREEMENT = 0.7  # The cosine between the point's normal and the reference's.
_NEIGHBOURS, _NEIGHBOURHOOD_M, _LEAST_NEIGHBOURS = 12, 0.3, 6
_LEAST_AREA_M2 = 0.03
_LEAST_WITNESSES, _FLANK_M = 12, 0.5
_SIGMAS = 4.0


@dataclass(frozen=True)
class Region:
    """A connected patch that is past the tolerance on one side."""

    centre: Array
    deviation_m: float  # The extreme of the local median.
    area_m2: float
    width_m: float
    points: int


@dataclass(frozen=True)
class Deviation:
    """The points that lie on the object. Positive is proud of the reference; a dent is negative."""

    xyz: Array
    normals: Array  # The reference's, on the side that was seen.
    signed_m: Array
    smoothed_m: Array  # The median round each point; NaN where there are too few.
    noise_m: float  # One point's scatter about that median.
    regions: list[Region]  # The worst first.


def measure(points: Array, reference: MeshSurface, tolerance_m: float) -> Deviation:
    """Compare points that have normals and viewpoints with the reference."""
    xyz, normals, signed_m = on_object(points, reference)
    smoothed_m, areas_m2 = _smoothed(xyz, normals, signed_m)
    scatter_m = np.abs(signed_m - smoothed_m)[np.isfinite(smoothed_m)]
    noise_m = 1.4826 * float(np.median(scatter_m)) if len(scatter_m) else 0.0
    return Deviation(xyz, normals, signed_m, smoothed_m, noise_m,
                     _regions(xyz, smoothed_m, areas_m2, noise_m, tolerance_m))


def _regions(xyz: Array, smoothed_m: Array, areas_m2: Array, noise_m: float,
             tolerance_m: float) -> list[Region]:
    regions = []
    for side in (-1, 1):
        past = np.flatnonzero(side * smoothed_m > tolerance_m)
        # Only the bottom of a shallow dent passes the tolerance, so its flanks bear witness.
        flanks = cKDTree(xyz[side * smoothed_m > tolerance_m / 2])
        for group in (past[each] for each in clusters(xyz[past], _NEIGHBOURHOOD_M)):
            area_m2, excess_m = float(areas_m2[group].sum()), side * smoothed_m[group]
            witnesses = flanks.query_ball_point(xyz[group], _FLANK_M, return_length=True).max()
            # Among a million points, noise alone lifts a few medians past any fine tolerance.
            if witnesses >= _LEAST_WITNESSES and area_m2 >= _LEAST_AREA_M2 and (
                    excess_m.mean() > _SIGMAS * 1.25 * noise_m / np.sqrt(_NEIGHBOURS)):
                centre = np.average(xyz[group], 0, excess_m * areas_m2[group])
                regions.append(Region(
                    centre, side * float(excess_m.max()), area_m2,
                    2 * float(np.linalg.norm(xyz[group] - centre, axis=1).max()), len(group)))
    return sorted(regions, key=lambda region: -abs(region.deviation_m))


def on_object(points: Array, reference: MeshSurface,
              reach_m: float = REACH_M) -> tuple[Array, Array, Array]:
    """Return the object's points, the reference's normals there, and the signed distances.

    CAD exports are seldom watertight or wound alike, so the outside is the side that was seen.
    """
    xyz = points['xyz']
    ranges_m = np.linalg.norm(points['to_sensor'], axis=1).clip(1e-6)
    directions = -points['to_sensor'] / ranges_m[:, None]
    # From just before the point, since something that the model lacks cannot have hidden it.
    back_m = np.minimum(ranges_m, reach_m / _LEAST_COSINE)
    hit_m, normals = reference.cast(xyz - directions * back_m[:, None], directions)
    cosines = (normals * directions).sum(1)
    normals = normals * -np.sign(cosines)[:, None]
    along_m = np.where(np.isfinite(hit_m), hit_m - back_m, 1e3) * np.abs(cosines)
    chosen = np.flatnonzero((np.abs(along_m) < reach_m) & (np.abs(cosines) > _LEAST_COSINE)
                            & ((normals * points['normal']).sum(1) > _LEAST_AGREEMENT))
    xyz, normals, along_m = xyz[chosen], normals[chosen], along_m[chosen]
    # A ray that clips an edge meets the wrong face, but the nearest face is still the right one.
    distances_m = reference.distances_m(xyz) if len(xyz) else along_m
    return xyz, normals, np.sign(along_m) * np.minimum(distances_m, np.abs(along_m))


def _smoothed(xyz: Array, normals: Array, signed_m: Array) -> tuple[Array, Array]:
    """Return the median round each point, on its own face, and the area that it stands for."""
    smoothed_m, areas_m2 = np.full(len(xyz), np.nan), np.zeros(len(xyz))
    if len(xyz) < _NEIGHBOURS:
        return smoothed_m, areas_m2
    # Stepping out along the normal parts the two skins of a wing.
    places = xyz + (_NEIGHBOURHOOD_M / 2 - signed_m)[:, None] * normals
    tree, values_m = cKDTree(places, balanced_tree=False), np.append(signed_m, np.inf)
    for part in np.array_split(np.arange(len(xyz)), len(xyz) // 100_000 + 1):
        distances_m, near = tree.query(places[part], _NEIGHBOURS,
                                       distance_upper_bound=_NEIGHBOURHOOD_M)
        counts, ordered = np.isfinite(distances_m).sum(1), np.sort(values_m[near], 1)
        rows = np.arange(len(part))
        medians_m = (ordered[rows, (counts - 1) // 2] + ordered[rows, counts // 2]) / 2
        smoothed_m[part] = np.where(counts >= _LEAST_NEIGHBOURS, medians_m, np.nan)
        areas_m2[part] = np.pi * distances_m[:, -1].clip(1e-3, _NEIGHBOURHOOD_M)**2 / counts
    return smoothed_m, areas_m2
