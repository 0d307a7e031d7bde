"""The loam_mapping node: `tracked/*` in; `mapping/odom`, `map`, `path`, TF and saved files out."""

import time
from dataclasses import replace

import numpy as np
from nav_msgs.msg import Odometry

from lidar_slam_ros.errors import SlamError
from lidar_slam_ros.geometry import rigid
from lidar_slam_ros.mapping.stage import LoamMapping
from lidar_slam_ros.nodes import cdr
from lidar_slam_ros.nodes.base import StageNode
from lidar_slam_ros.nodes.displays import Displays
from lidar_slam_ros.nodes.inputs import qos
from lidar_slam_ros.nodes.saving import MapSaver, result_root
from lidar_slam_ros.nodes.streams import Tracked, TrackedInput
from lidar_slam_ros.nodes.tf import TfEdge, TfListener
from lidar_slam_ros.notices import Notices
from lidar_slam_ros.results import check_writable

_IDLE_S = 0.5
_CHECKPOINT_SHARE = 0.02  # Of the time, at most: a long trajectory is slow to write.


class LoamMappingNode(StageNode):
    """Builds one map for each session of the odometry, and saves it before the next begins."""

    def start(self) -> None:
        config = self.config
        check_writable(result_root(config, ''))
        self._odom = self.create_publisher(Odometry, 'mapping/odom', qos(100))
        self._displays = Displays(self)
        self._edge = TfEdge(self, TfListener(self), config.frames.map, 'tf.publish_map',
                            config.tf.publish_map)
        self._tracked = TrackedInput(self, self._on_scan)
        self._stage = LoamMapping(config)
        self._saver = MapSaver(config, '')
        self._newest: Tracked | None = None
        self._map_from_odom = np.eye(4)
        self._scans = self._saved_scans = 0
        self._checkpoint_due_s = 0.0
        self._save_failure = ''
        self.offer('~/save_map', self._save)

    def reset(self) -> str:
        """Save the map and drop it. If it cannot be saved, it is kept."""
        if self._newest is None:
            return 'The map is empty already.'
        folder = self._save()
        self._newest = None
        self._displays.clear()
        return f'A new map begins. The last is saved in {folder}'

    def tick(self) -> None:
        if self._tracked.points.silent_s() > _IDLE_S:
            self._between_scans()

    def finish(self) -> None:
        if self._newest is not None and self._scans != self._saved_scans:
            self._save()

    def state(self) -> str:
        return 'waiting' if self._newest is None or self.silent(self._tracked.points) else 'running'

    def problems(self) -> list[str]:
        return [self.silent(self._tracked.points), self._save_failure]

    def cautions(self) -> list[str]:
        return [self._edge.conflict]

    def notices(self) -> Notices:
        return self._stage.notices

    def dropped(self) -> int:
        return self._tracked.lost

    def values(self) -> dict[str, object]:
        return {'scans_out': self._scans, 'keyframes': len(self._stage.keyframes)}

    def _on_scan(self, tracked: Tracked) -> None:
        last = self._newest
        # A recording of `tracked/*` that loops repeats its session's name.
        if last is not None and (tracked.session != last.session or tracked.index <= last.index):
            try:
                self.health.warn(f'The odometry has begun anew. {self.reset()}')
            except SlamError as error:
                self.health.warn(f'The odometry has begun anew, and the old map is lost. {error}')
                self._newest = None
        if self._newest is None:
            self._begin(tracked)
        self._newest = tracked
        self._scans += 1
        mapped, motion = self._stage.add(tracked.scan), tracked.scan.motion
        self._map_from_odom = mapped.map_from_odom
        if self._tracked.is_catching_up:
            return  # Listeners would see time run backwards.
        covariance = rigid.turned_covariance(mapped.map_from_odom[:3, :3], motion.pose_covariance)
        frames = self.config.frames
        self._odom.publish(cdr.odometry(
            replace(motion, odom_from_base=mapped.map_from_base, pose_covariance=covariance),
            frames.map, tracked.scan.base_frame))
        self._edge.send(motion.stamp_ns + round(self.config.tf.map_lead_s * 1e9), frames.odom,
                        mapped.map_from_odom)
        self._between_scans()

    def _begin(self, first: Tracked) -> None:
        self._saver = MapSaver(self.config, first.session)
        odom_from_start = self._saver.odom_from_start() if first.index else None
        self._stage = LoamMapping(self.config, odom_from_start)
        self._scans = self._saved_scans = 0
        self._checkpoint_due_s = time.monotonic() + self.config.output.checkpoint_s
        if first.index:
            self.get_logger().info(f'Joining the flight at its scan {first.index}.')

    def _between_scans(self) -> None:
        """Do the slow chores, just when no pose is waiting for them."""
        if self._newest is None:
            return
        motion = self._newest.scan.motion
        self._displays.update(self._stage, motion.stamp_ns,
                              self._map_from_odom @ motion.odom_from_base)
        period_s, now_s = self.config.output.checkpoint_s, time.monotonic()
        if period_s and self._stage.keyframes and self._scans != self._saved_scans and (
                now_s >= self._checkpoint_due_s):
            try:
                self._saver.checkpoint(self._stage, self._map_from_odom)
                self._save_failure = ''
            except OSError as error:
                self._save_failure = _cannot_save(error)
            spent_s = time.monotonic() - now_s
            self._checkpoint_due_s = now_s + max(period_s, spent_s / _CHECKPOINT_SHARE)

    def _save(self) -> str:
        if self._newest is None:
            raise SlamError('There is no map to save, since no scan has been tracked. '
                            '/diagnostics tells what the nodes are waiting for.')
        self._stage.finish()
        # The newest scan now ends a keyframe, which gives the correction after levelling.
        self._map_from_odom = (self._stage.map_from_grid @ self._stage.keyframes[-1].grid_from_base
                               @ rigid.inverse(self._newest.scan.motion.odom_from_base))
        try:
            folder = self._saver.save(self._stage, self._map_from_odom)
        except OSError as error:
            self._save_failure = _cannot_save(error)
            raise SlamError(self._save_failure) from error
        self._saved_scans, self._save_failure = self._scans, ''
        self.get_logger().info(f'Saved {self._scans} poses and the map in {folder}')
        return str(folder)


def _cannot_save(error: OSError) -> str:
    return f'The map cannot be saved ({error}). Check output.folder and the room on its disk.'


NODE = LoamMappingNode
