"""From a decoded scan to a few thousand points with LOAM labels, in the LiDAR's frame."""

import numpy as np

from lidar_slam_ros.config import Registration
from lidar_slam_ros.geometry.surface_map import VARIANCE, SurfaceMap
from lidar_slam_ros.records import Array, Label
from lidar_slam_ros.registration import lines
from lidar_slam_ros.registration.decode import Decoded
from lidar_slam_ros.registration.thinning import Thinner

_TYPICAL_NOISE_M = 0.02
_SCANS_A_GUESS = 20
_GROUND_SHARE = 0.4


class Extractor:
    """Thins and labels scans: by scan line where there are lines, or else by local shape."""

    def __init__(self, config: Registration) -> None:
        self._config = config
        self._thinner = Thinner()
        self._scans = 0
        self._surplus = 1.0
        self._lines = 0

    def extract(self, scan: Decoded) -> tuple[Array, Array, Array]:
        """Return the features' positions, their indices in the scan, and their labels."""
        self._scans += 1
        ring = scan.ring if len(scan.ring) else self._guess_rings(scan)
        points, source, starts = lines.order_by_line(
            scan.x, scan.y, scan.z, np.zeros(len(scan.x), np.int32) if ring is None else ring,
            self._config.min_range_m, self._config.max_range_m)
        target = round(self._config.target_points * self._surplus)
        if ring is None or len(points) < 30:
            chosen = self._thinner.choose(points, starts, target, split_lines=False)
            xyz = np.ascontiguousarray(points[chosen, :3])
            return xyz, source[chosen], _label_by_shape(xyz)
        # Neighbours are averaged, so to keep more than a third would add nothing.
        chosen = self._thinner.choose(points, starts, min(target, len(points) // 3), scan.planar)
        step_rad, noise_m = lines.line_statistics(points)
        xyz, smooth = lines.smooth_along_lines(
            points, starts, chosen, step_rad, noise_m, min(self._thinner.size_m / 2, 0.25))
        edges = lines.find_edges(points, starts, step_rad, noise_m, self._scans)
        label = np.full(len(chosen) + len(edges), Label.EDGE, np.uint8)
        label[:len(chosen)] = np.where(smooth, Label.PLANE, Label.OTHER)
        return (np.concatenate([xyz, points[edges, :3]]),
                source[np.concatenate([chosen, edges])], label)

    def _guess_rings(self, scan: Decoded) -> Array | None:
        """A driver keeps its order of storage, so it is looked at only now and then."""
        if self._scans <= 3 or self._scans % _SCANS_A_GUESS == 0:
            ring = lines.guess_rings(scan.x, scan.y, scan.z)
            self._lines = 0 if ring is None else int(ring.max()) + 1
        return np.arange(len(scan.x), dtype=np.int32) % self._lines if self._lines else None

    def ration_ground(self, label: Array) -> Array:
        """Return a mask that drops surplus ground, and thin the next scans less in its stead.

        Open ground would take nearly all the points, yet it holds only half of the pose.
        """
        ground = np.flatnonzero(label == Label.GROUND)
        rest = max(1 - len(ground) / max(len(label), 1), 1e-3)
        self._surplus += 0.3 * (min(max((1 - _GROUND_SHARE) / rest, 1.0), 4.0) - self._surplus)
        kept = np.ones(len(label), bool)
        if len(ground) > (most := round(_GROUND_SHARE * self._config.target_points)):
            kept[ground] = False
            kept[ground[np.linspace(0, len(ground) - 1, most).astype(int)]] = True
        return kept


def _label_by_shape(xyz: Array) -> Array:
    points = xyz.astype(float)
    shapes = SurfaceMap(cached_patches=1 << 13)
    shapes.insert(points, np.zeros(3))
    variance = shapes.match_planes(points, np.zeros(len(points)), _TYPICAL_NOISE_M)[:, VARIANCE]
    flat = (variance > 0) & (variance < 0.15**2)
    label = np.where(flat, Label.PLANE, Label.OTHER).astype(np.uint8)
    rest = np.flatnonzero(~flat)
    across = shapes.match_lines(points[rest], _TYPICAL_NOISE_M)[:, :3]
    # A line that runs round the sensor's axis is what is left of a ring, not an edge.
    steep = np.abs(np.cross(across[::2], across[1::2])[:, 2]) > 0.5
    label[rest[steep]] = Label.EDGE
    return label
