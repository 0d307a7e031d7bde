"""The ranges that wait for the filter, and their anchors' places in the odom frame."""

from collections import deque

import numpy as np

from lidar_slam_ros.config import Config
from lidar_slam_ros.frames import Rig, place_start
from lidar_slam_ros.geometry import rigid
from lidar_slam_ros.notices import Notices
from lidar_slam_ros.odometry import eskf
from lidar_slam_ros.odometry.ranging import Ranging
from lidar_slam_ros.records import Array, RangeSample

_MAX_WAITING = 5000
_OLDEST_NS = 300_000_000
_MOST_UNKNOWN_NAMED = 10


class Anchors:
    """Holds ranges until the filter reaches their time, then fuses them."""

    def __init__(self, config: Config, notices: Notices) -> None:
        self._config = config
        self._notices = notices
        self._positions = {name: np.array(xyz) for name, xyz in config.uwb.anchors.items()}
        self._unknown: set[str] = set()
        self._waiting: deque[RangeSample] = deque(maxlen=_MAX_WAITING)
        self._odom_from_start = np.eye(4)
        self._lever = np.zeros(3)
        self.ranging = Ranging(config.uwb)

    def add(self, sample: RangeSample) -> None:
        """Take a range."""
        if sample.anchor in self._positions:
            if 0 < sample.range_m < 1e5 and np.isfinite(sample.variance_m2):
                self._waiting.append(sample)
        elif sample.anchor not in self._unknown and len(self._unknown) < _MOST_UNKNOWN_NAMED:
            self._unknown.add(sample.anchor)
            self._notices.warn(f'Ranges to the unknown anchor {sample.anchor!r} are ignored. Give '
                               'its position with --uwb-anchor NAME X Y Z.')

    def start(self, state: eskf.State, rig: Rig) -> None:
        """Take the first state, which ties the odom frame to the map frame."""
        body_from_base = rigid.inverse(rig.base_from_body)
        self._odom_from_start = state.odom_from_body @ body_from_base
        self._lever = rigid.transform(body_from_base, np.array([self._config.uwb.tag_position]))[0]

    def fuse(self, state: eskf.State, blind: Array) -> eskf.State:
        """Return the state updated by the ranges up to its time; see Ranging for `blind`."""
        if not self._waiting:
            return state
        odom_from_map = rigid.inverse(place_start(
            self._config.mapping.initial_pose, self._odom_from_start, -state.gravity))
        while self._waiting and self._waiting[0].stamp_ns <= state.stamp_ns:
            sample = self._waiting.popleft()
            if sample.stamp_ns >= state.stamp_ns - _OLDEST_NS:
                anchor = rigid.transform(odom_from_map, self._positions[sample.anchor][None])[0]
                state = self.ranging.update(state, sample, anchor, self._lever, blind)
        if self.ranging.rejected > self.ranging.used + 100:
            self._notices.warn('Most UWB ranges do not fit the trajectory and were rejected. Check '
                               "the anchors' positions and --initial-pose.")
        return state
