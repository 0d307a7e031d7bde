"""The ESKF odometry stage."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from lidar_slam_ros.config import Config
from lidar_slam_ros.frames import FrameTree, Rig, find_rig
from lidar_slam_ros.geometry import rigid
from lidar_slam_ros.notices import Notices
from lidar_slam_ros.odometry import eskf
from lidar_slam_ros.odometry.anchors import Anchors
from lidar_slam_ros.odometry.extrapolation import Extrapolator
from lidar_slam_ros.odometry.imu_buffer import ImuBuffer, ImuSpan
from lidar_slam_ros.odometry.output import Drift, base_motion
from lidar_slam_ros.odometry.rest import Rest
from lidar_slam_ros.odometry.startup import Startup
from lidar_slam_ros.odometry.tracker import Step, Sweep, Tracker
from lidar_slam_ros.records import Features, ImuSample, Motion, RangeSample, TrackedScan

_IMU_WAIT_NS = 250_000_000
_FIRST_IMU_WAIT_NS = 1_000_000_000
_COAST_NS = 100_000_000
_MAX_WAITING = 50
_LEAST_POINTS = 20


@dataclass(frozen=True, slots=True)
class Estimate:
    """A tracked scan, and the filter's own view of it."""

    scan: TrackedScan
    state: eskf.State
    inertial: bool  # False where the motion model was constant velocity.
    fitness: float


class EskfOdometry:
    """Turns features and IMU samples into a continuous pose. Feed it, then call `drain`."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._waiting: deque[Features] = deque()
        self._imu = ImuBuffer(config.imu)
        self._imu_frame: str | None = None
        self._phase: Startup | Rest | Tracker | None = None
        self._last_ns: int | None = None
        self._drift = Drift()
        self._extrapolator = Extrapolator(config.imu)
        self._has_gravity = False
        self.uses_imu = config.imu.enabled
        self.tree = FrameTree()
        self.rig: Rig | None = None
        self.notices = Notices()
        self.anchors = Anchors(config, self.notices)
        self.dropped = 0

    @property
    def problem(self) -> str:
        """The missing transform that the scans are waiting for, if any."""
        if self.rig is not None or not self._waiting or self._imu_frame is None or (
                self._find_rig() is not None):
            return ''
        return (f'No transform connects the IMU frame {self._imu_frame!r} with the LiDAR frame '
                f'{self._waiting[0].frame!r}. Publish it on /tf_static, or set '
                'extrinsics.imu_from_lidar.')

    def add_imu(self, sample: ImuSample) -> None:
        """Take an IMU sample."""
        if self.uses_imu and self._imu.add(sample) and self._imu_frame is None:
            self._imu_frame = self._config.frames.imu or sample.frame

    def add_range(self, sample: RangeSample) -> None:
        """Take a UWB range."""
        self.anchors.add(sample)

    def newest_motion(self) -> Motion | None:
        """Return the motion at the newest IMU sample or scan, or None if there is nothing new.

        Successive results join smoothly. To ask for them does not change the estimates.
        This and `add_imu` may be called on one thread while `drain` runs on another.
        """
        phase = self._phase
        if self.rig is None or not isinstance(phase, Rest | Tracker):
            return None
        tracker = phase.tracker if isinstance(phase, Rest) else phase
        state = self._extrapolator.advance(tracker.state, self._imu)
        return None if state is None else base_motion(state, self.rig, self._drift.covariance)

    def add_features(self, features: Features) -> None:
        """Take a scan. One that is no newer than the last is dropped and counted."""
        newest_ns = self._waiting[-1].stamp_ns if self._waiting else self._last_ns
        if newest_ns is not None and features.stamp_ns <= newest_ns:
            self.dropped += 1
            self.notices.warn('Scans that were no newer than the one before were dropped. Check '
                              "the LiDAR's clock, and that the recording does not loop.")
            return
        self._waiting.append(features)
        if len(self._waiting) > _MAX_WAITING:
            self._waiting.popleft()
            self.dropped += 1

    def drain(self, final: bool = False) -> list[Estimate]:
        """Return an estimate for every scan whose IMU samples are in."""
        steps: list[Step] = []
        while self._waiting and (rig := self._ready_rig(final)) is not None:
            steps += self._advance(self._waiting.popleft(), rig)
        if final and isinstance(self._phase, Startup):
            steps += self._start(self._phase, final)
        return [self._estimate(step) for step in steps]

    def _find_rig(self) -> Rig | None:
        return find_rig(self.tree, self._config, self._waiting[0].frame,
                        self._imu_frame if self.uses_imu else None)

    def _ready_rig(self, final: bool) -> Rig | None:
        """Return the rig, if the oldest waiting scan has nothing more to wait for."""
        stamp_ns, latest_imu_ns = self._waiting[0].stamp_ns, self._imu.latest_ns
        wait_ns = _FIRST_IMU_WAIT_NS if self.rig is None else _IMU_WAIT_NS
        if self.uses_imu and (latest_imu_ns is None or latest_imu_ns < stamp_ns):
            is_gone = latest_imu_ns is not None and latest_imu_ns < stamp_ns - 2 * wait_ns
            if not (final or is_gone or self._waiting[-1].stamp_ns - stamp_ns >= wait_ns):
                return None
            if latest_imu_ns is None:
                self.uses_imu = False
                self.notices.warn('No IMU sample came with the first scans, so the odometry runs '
                                  'on the LiDAR alone. Start the IMU first to use it.')
        if self.rig is None:
            self.rig = self._find_rig()
        return self.rig

    def _advance(self, features: Features, rig: Rig) -> list[Step]:
        if self._phase is None and len(features.xyz) < _LEAST_POINTS:
            self.dropped += 1
            self.notices.warn('The first scans held almost no points and were dropped. Check the '
                              'range limits and the airframe mask.')
            return []
        first_ns = features.stamp_ns + round(1e9 * float(features.time_s.min(initial=-1e-6)))
        start_ns = first_ns if self._last_ns is None else self._last_ns
        while isinstance(self._phase, Tracker) and first_ns - start_ns > 2 * _COAST_NS and (
                span := self._span(start_ns, start_ns + _COAST_NS)) is not None:
            start_ns += _COAST_NS
            self._phase.coast(start_ns, span, self.anchors.fuse)
        self._last_ns = features.stamp_ns
        imu = self._span(start_ns, features.stamp_ns)
        if imu is None and self.uses_imu:
            self.notices.warn('Some scans had no IMU samples near their time and were tracked at '
                              'constant velocity. Check that both sensors are on one clock, or '
                              'set imu.time_offset_s.')
        sweep = Sweep(features, rig.body_from_mount, start_ns, imu)
        if self._phase is None:
            self._phase = Startup(self._config, rig.base_from_body)
        if isinstance(self._phase, Startup):
            self._phase.add(sweep)
            return self._start(self._phase, final=False)
        if isinstance(self._phase, Rest):
            if (step := self._phase.hold(sweep)) is not None:
                return [step]
            self._phase = self._phase.tracker
        return [self._phase.track(sweep, self.anchors.fuse)]

    def _span(self, start_ns: int, end_ns: int) -> ImuSpan | None:
        return self._imu.span(start_ns, end_ns) if self.uses_imu else None

    def _start(self, startup: Startup, final: bool) -> list[Step]:
        started = startup.finish(final)
        if started is None:
            return []
        assert self.rig is not None
        self._phase, steps = started
        self.anchors.start(steps[0].state, self.rig)
        self.notices.note('The robot starts ' + (
            'at rest.' if isinstance(self._phase, Rest)
            else f'in motion, at {np.linalg.norm(steps[0].state.velocity):.1f} m/s.'))
        return steps

    def _estimate(self, step: Step) -> Estimate:
        assert self.rig is not None
        features, inertial = step.sweep.features, step.sweep.imu is not None
        self._has_gravity |= inertial
        motion = base_motion(step.state, self.rig, self._drift.advance(step))
        xyz = rigid.transform(rigid.inverse(motion.odom_from_base), step.world)
        normal = (step.normals @ motion.odom_from_base[:3, :3]).astype(np.float32)
        viewpoint = self.rig.base_from_mount[:3, 3] + np.outer(features.time_s, motion.velocity)
        scan = TrackedScan(motion, self.rig.base_frame, xyz.astype(np.float32), features.intensity,
                           features.label, normal, step.at_rest,
                           step.state.gravity if self._has_gravity else None,
                           viewpoint.astype(np.float32), features.classes)
        return Estimate(scan, step.state, inertial, step.fitness)
