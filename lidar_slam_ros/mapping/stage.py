"""The LOAM mapping stage."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from lidar_slam_ros.config import Config
from lidar_slam_ros.geometry import rigid
from lidar_slam_ros.geometry.voxels import VoxelSet
from lidar_slam_ros.io.trajectory import Trajectory
from lidar_slam_ros.localizability.judge import State, verdict_on
from lidar_slam_ros.localizability.model import View, assess
from lidar_slam_ros.mapping.global_map import GlobalMap
from lidar_slam_ros.mapping.levelling import Levelling
from lidar_slam_ros.mapping.point_map import merge_keyframes
from lidar_slam_ros.notices import Notices
from lidar_slam_ros.records import Array, Keyframe, Motion, TrackedScan

_SAMPLE_POINTS = 4000
_MAP_POINTS = 15_000
_LEAST_INTERVAL_S = 0.95  # A spinning planar scanner needs a second to see all round.
_MOST_SCANS = 30
_INITIAL_KEYFRAMES = 5  # A longer rest adds nothing more until it ends.
_LEAST_COVARIANCE = np.diag(np.repeat([2e-3**2, 1e-4**2], 3))


@dataclass(frozen=True, slots=True)
class Mapped:
    """A scan's pose in the map as it is known now, and the keyframe that the scan completed."""

    map_from_odom: Array
    map_from_base: Array
    keyframe: Keyframe | None


class LoamMapping:
    """Gathers tracked scans into keyframes and refines each against the global map."""

    def __init__(self, config: Config, odom_from_start: Array | None = None) -> None:
        """Give `odom_from_start` where the first scan is not the start of the flight."""
        self._config = config.mapping
        self._odom_from_start = odom_from_start
        self._limits = config.localizability
        self._map = GlobalMap(self._config.initial_map == 'immutable')
        self._levelling = Levelling(self._config.initial_pose, np.eye(4))
        self._pending: deque[TrackedScan] = deque()
        self._seen: VoxelSet | None = None
        self._grid_from_odom = np.eye(4)
        self._last: Motion | None = None  # At the last keyframe, or at the start.
        self._stamps_ns: list[int] = []
        self._odom_poses: list[Array] = []
        self._keyframe_scans: list[int] = []
        self._random = np.random.default_rng(0)
        self.keyframes: list[Keyframe] = []
        self.notices = Notices()

    @property
    def map_from_grid(self) -> Array:
        """The transform from the keyframes' frame to the map frame."""
        return self._levelling.map_from_grid

    def add(self, scan: TrackedScan) -> Mapped:
        """Take the next scan."""
        if self._last is None:
            self._last = scan.motion
            start = self._odom_from_start
            self._levelling = Levelling(self._config.initial_pose,
                                        scan.motion.odom_from_base if start is None else start)
        rest_is_over = bool(self._pending) and self._pending[-1].at_rest and not scan.at_rest
        keyframe = self._close_keyframe() if rest_is_over else None
        self._stamps_ns.append(scan.motion.stamp_ns)
        self._odom_poses.append(scan.motion.odom_from_base)
        self._pending.append(scan)
        if len(self._pending) > _MOST_SCANS:
            self._pending.popleft()
        if keyframe is None and self._is_due(self._last, scan):
            keyframe = self._close_keyframe()
        map_from_odom = self.map_from_grid @ self._grid_from_odom
        return Mapped(map_from_odom, map_from_odom @ scan.motion.odom_from_base, keyframe)

    def finish(self) -> Keyframe | None:
        """Prepare for saving: level the map, and make a keyframe of any scans since the last."""
        keyframe = self._close_keyframe()
        self._levelling.settle()
        return keyframe

    def _close_keyframe(self) -> Keyframe | None:
        if not self._pending or self._last is None:
            return None
        scans, self._pending = list(self._pending), deque()
        motion, gravity, at_rest = scans[-1].motion, scans[-1].gravity, scans[-1].at_rest
        xyz, intensity, label = self._merge(scans)
        pose = self._grid_from_odom @ motion.odom_from_base
        covariance = _motion_covariance(self._last, motion)
        if self.keyframes and not at_rest:
            pose = self._map.refine(pose, rigid.turned_covariance(pose[:3, :3], covariance),
                                    xyz[:_SAMPLE_POINTS], label[:_SAMPLE_POINTS],
                                    self._unseen_motions(scans))
            self._grid_from_odom = pose @ rigid.inverse(motion.odom_from_base)
        count = len(xyz) if at_rest else _MAP_POINTS
        self._map.insert(pose, xyz[:count], label[:count], at_rest)
        if gravity is not None:
            self._levelling.observe(self._grid_from_odom[:3, :3] @ gravity)
            gravity = motion.odom_from_base[:3, :3].T @ gravity
        kept = self._novel(pose, xyz)
        kept[:_SAMPLE_POINTS] = True
        self.keyframes.append(Keyframe(
            len(self.keyframes), motion.stamp_ns, pose, covariance, gravity, at_rest, xyz[kept],
            intensity[kept], label[kept], min(len(xyz), _SAMPLE_POINTS)))
        self._keyframe_scans.append(len(self._stamps_ns) - 1)
        self._last = motion
        return self.keyframes[-1]

    def trajectory(self) -> Trajectory:
        """Return every scan's pose in the map, with corrections blended between keyframes."""
        poses = np.array(self._odom_poses).reshape(-1, 4, 4)
        first, previous = 0, None
        for keyframe, last in zip(self.keyframes, self._keyframe_scans, strict=True):
            correction = keyframe.grid_from_base @ rigid.inverse(self._odom_poses[last])
            for index in range(first, last + 1):
                pose = correction @ poses[index]
                if previous is not None:
                    step = rigid.step_between(pose, previous @ poses[index])
                    pose = rigid.nudged(pose, step * (last - index) / (last - first + 1))
                poses[index] = pose
            first, previous = last + 1, correction
        poses[first:] = self._grid_from_odom @ poses[first:]
        return Trajectory(np.array(self._stamps_ns, np.int64), self.map_from_grid @ poses)

    def point_map(self) -> tuple[Array, Array]:
        """Return the map's points, one a voxel, in the map frame, and their intensities."""
        return merge_keyframes(self.keyframes, self.map_from_grid, self.resolution_m)

    @property
    def resolution_m(self) -> float:
        """The spacing of the point map."""
        return self._seen.size_m if self._seen else self._config.map_resolution_m or 0.1

    def _is_due(self, last: Motion, scan: TrackedScan) -> bool:
        elapsed_s = (scan.motion.stamp_ns - last.stamp_ns) * 1e-9
        if scan.at_rest:
            count = len(self.keyframes)
            return count < _INITIAL_KEYFRAMES and elapsed_s >= min(count + 1, 3) * _LEAST_INTERVAL_S
        step = rigid.step_between(last.odom_from_base, scan.motion.odom_from_base)
        travel = math.hypot(*step[:3]) / self._config.keyframe_distance_m
        turn = math.hypot(*step[3:]) / self._config.keyframe_angle_rad
        return travel >= 5 or (elapsed_s >= _LEAST_INTERVAL_S and (
            max(travel, turn) >= 1 or not self.keyframes))

    def _merge(self, scans: list[TrackedScan]) -> tuple[Array, Array, Array]:
        """Return the scans' points in the last one's base frame, shuffled: any head is a sample."""
        base_from_odom = rigid.inverse(scans[-1].motion.odom_from_base)
        xyz = np.concatenate([
            rigid.transform((base_from_odom @ scan.motion.odom_from_base).astype(np.float32),
                            scan.xyz) for scan in scans])
        order = self._random.permutation(len(xyz))
        return (xyz.take(order, 0), np.concatenate([scan.intensity for scan in scans])[order],
                np.concatenate([scan.label for scan in scans])[order])

    def _unseen_motions(self, scans: list[TrackedScan]) -> Array:
        poses = [self._grid_from_odom @ scan.motion.odom_from_base for scan in scans]
        views = [View.of(pose[:3, 3], scan.xyz[::2] @ pose[:3, :3].T,
                         scan.normal[::2] @ pose[:3, :3].T)
                 for pose, scan in zip(poses, scans, strict=True)]
        return verdict_on(assess(views, poses[-1][:3, 3]), self._limits, State.DEGENERATE).blind

    def _novel(self, grid_from_base: Array, xyz: Array) -> Array:
        if self._seen is None:
            reach_m = float(np.median(np.linalg.norm(xyz, axis=1))) if len(xyz) else 20.0
            self._seen = VoxelSet(
                self._config.map_resolution_m or min(max(round(reach_m / 200, 2), 0.04), 0.25))
        return self._seen.add(rigid.transform(grid_from_base, xyz))


def _motion_covariance(before: Motion, after: Motion) -> Array:
    """Return what the odometry's covariance gained between two poses, on the later one's axes."""
    travel = after.odom_from_base[:3, 3] - before.odom_from_base[:3, 3]
    gain = after.pose_covariance - rigid.shifted_covariance(travel, before.pose_covariance)
    covariance: Array = rigid.turned_covariance(after.odom_from_base[:3, :3].T,
                                                rigid.positive_part(gain))
    return covariance + _LEAST_COVARIANCE
