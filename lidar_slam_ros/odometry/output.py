"""From the filter's state to the base frame's motion, with covariances that own up to drift."""

import numpy as np

from lidar_slam_ros.frames import Rig
from lidar_slam_ros.geometry import rigid
from lidar_slam_ros.odometry import eskf
from lidar_slam_ros.odometry.step import Step
from lidar_slam_ros.records import Array, Motion, TrackedScan


class Drift:
    """The error of the local map itself, which the filter takes to be exact."""

    def __init__(self) -> None:
        self.covariance = np.zeros((6, 6))
        self._last: Step | None = None

    def lose_track(self) -> None:
        """Own up to a new start, whose place in the odom frame is only a guess."""
        self.covariance = self.covariance + np.diag(np.repeat([2.0, 0.3], 3) ** 2)
        self._last = None

    def advance(self, step: Step) -> Array:
        """Return the 6x6 covariance of the drift up to this step."""
        last, self._last = self._last, step
        if last is not None:
            travel = step.state.odom_from_body[:3, 3] - last.state.odom_from_body[:3, 3]
            self.covariance = rigid.shifted_covariance(travel, self.covariance) + step.drift
            if len(step.blind) < len(last.blind):
                # The new landmarks were mapped from the unsure pose, so its error stays.
                fall = (last.state.covariance - step.state.covariance)[eskf.POSE, eskf.POSE]
                self.covariance += rigid.positive_part(fall)
        return self.covariance


def base_motion(state: eskf.State, rig: Rig, drift: Array) -> Motion:
    """Return the pose and twist of the base frame."""
    odom_from_base = state.odom_from_body @ rigid.inverse(rig.base_from_body)
    lever = odom_from_base[:3, 3] - state.odom_from_body[:3, 3]
    base_from_odom, base_from_body = odom_from_base[:3, :3].T, rig.base_from_body[:3, :3]
    rate = base_from_body @ state.rate
    to_base = np.zeros((6, 6))
    to_base[:3, :3], to_base[3:, 3:] = base_from_odom, base_from_body
    to_base[:3, 3:] = rigid.skew(rig.base_from_body[:3, 3]) @ base_from_body
    return Motion(
        state.stamp_ns, odom_from_base,
        rigid.shifted_covariance(lever, state.covariance[eskf.POSE, eskf.POSE] + drift),
        base_from_odom @ state.velocity + to_base[:3, 3:] @ state.rate, rate,
        to_base @ state.covariance[6:12, 6:12] @ to_base.T)


def tracked_scan(step: Step, rig: Rig, drift: Array, knows_gravity: bool) -> TrackedScan:
    """Return a step's scan in the base frame. One that fitted nowhere must not enter any map."""
    features, kept = step.sweep.features, slice(0 if step.is_poor else None)
    motion = base_motion(step.state, rig, drift)
    xyz = rigid.transform(rigid.inverse(motion.odom_from_base), step.world[kept])
    normal = step.normals[kept] @ motion.odom_from_base[:3, :3]
    viewpoint = rig.base_from_mount[:3, 3] + np.outer(features.time_s[kept], motion.velocity)
    return TrackedScan(
        motion, rig.base_frame, xyz.astype(np.float32), features.intensity[kept],
        features.label[kept], normal.astype(np.float32), step.at_rest,
        step.state.gravity if knows_gravity else None, viewpoint.astype(np.float32),
        None if features.classes is None else features.classes[kept])
