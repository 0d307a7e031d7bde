"""The stages in order, in one process. Nothing is dropped for time, and every run is the same."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from time import thread_time

import numpy as np

from lidar_slam_ros.backend import Backend
from lidar_slam_ros.config import Config
from lidar_slam_ros.io.trajectory import Trajectory
from lidar_slam_ros.notices import Notices
from lidar_slam_ros.odometry.stage import EskfOdometry, Estimate
from lidar_slam_ros.records import (
    Array,
    Features,
    FrameTransform,
    ImuSample,
    JointSample,
    PlanarScan,
    PointCloud,
    RangeSample,
    SensorRecord,
)
from lidar_slam_ros.registration.stage import ScanRegistration

Registered = Features | ImuSample | RangeSample

_FIRST_IMU_WAIT_NS = 10_000_000_000  # Nobody waits for the poses of a recording.


class Pipeline:
    """`estimate(register(records))` runs it. The two halves may be on different threads."""

    def __init__(self, config: Config, static_transforms: Iterable[FrameTransform] = (),
                 has_imu: bool = True, odometry_only: bool = False) -> None:
        self.registration = ScanRegistration(config, one_pass=True)
        self.odometry = EskfOdometry(config)
        self.odometry.uses_imu &= has_imu
        self.odometry.first_imu_wait_ns = _FIRST_IMU_WAIT_NS
        self.backend = None if odometry_only else Backend(config)
        self._notices = Notices()
        for edge in static_transforms:
            self._add_transform(edge)
        self.timings_ms: dict[str, list[float]] = defaultdict(list)
        self.stamps_ns: list[int] = []
        self.series: dict[str, list[Array]] = defaultdict(list)

    def register(self, records: Iterable[SensorRecord]) -> Iterator[Registered | FrameTransform]:
        """Replace the scans in a stream by their features."""
        stage, spent_s = self.registration, 0.0
        known_frames: set[str] = set()
        for record in records:
            if isinstance(record, ImuSample):
                stage.imu_frame = stage.imu_frame or record.frame
                yield record
            elif isinstance(record, JointSample):
                stage.mount.add_joints(record)
            elif isinstance(record, FrameTransform):
                stage.mount.add_transform(record)
                # Some robots publish their fixed frames on /tf too.
                if record.child not in known_frames:
                    known_frames.add(record.child)
                    yield record
            elif isinstance(record, PointCloud | PlanarScan):
                start_s = thread_time()
                stage.add_scan(record)
                if stage.has_ended:
                    break
                done = stage.drain()
                spent_s = self._clock('registration', spent_s + thread_time() - start_s, len(done))
                yield from done
            else:
                yield record
        start_s = thread_time()
        done = stage.drain(final=True)
        self._clock('registration', spent_s + thread_time() - start_s, len(done))
        yield from done

    def estimate(self, stream: Iterable[Registered | FrameTransform]) -> None:
        """Run the stages after registration to the end of the stream."""
        for record in stream:
            if isinstance(record, ImuSample):
                self.odometry.add_imu(record)
            elif isinstance(record, FrameTransform):
                self.odometry.tree.add(record)
            elif isinstance(record, RangeSample):
                self.odometry.add_range(record)
            else:
                self.odometry.add_features(record)
                self._track(final=False)
        self._track(final=True)
        if self.backend is not None:
            self.backend.finish()

    def odometry_trajectory(self) -> Trajectory:
        """Return each scan's pose in the odom frame, as it was known at the time."""
        return Trajectory(np.array(self.stamps_ns, np.int64),
                          np.array(self.series['odom_from_base']).reshape(-1, 4, 4))

    def notices(self) -> Notices:
        """Return what all the stages have to say."""
        merged = Notices()
        for notices in (self.registration.notices, self.odometry.notices, self._notices,
                        *(self.backend.notices() if self.backend else ())):
            merged.extend(notices.notes, notices.warnings)
        return merged

    def _add_transform(self, edge: FrameTransform) -> None:
        self.registration.mount.add_transform(edge)
        self.odometry.tree.add(edge)

    def _track(self, final: bool) -> None:
        if problem := self.odometry.problem:
            # In a recording the transform will never come, and a guess could be silently wrong.
            self._notices.warn(f'{problem} The IMU was not used.')
            self.odometry.uses_imu = False
        start_s = thread_time()
        estimates = self.odometry.drain(final)
        self._clock('odometry', thread_time() - start_s, len(estimates))
        for estimate in estimates:
            self._record(estimate)
            if self.backend is not None:
                start_s = thread_time()
                self.backend.add(estimate.scan)
                self._clock('mapping', thread_time() - start_s, 1)

    def _record(self, estimate: Estimate) -> None:
        self.stamps_ns.append(estimate.state.stamp_ns)
        self.series['odom_from_base'].append(estimate.scan.motion.odom_from_base)
        self.series['velocity'].append(estimate.scan.motion.velocity)
        self.series['gyro_bias'].append(estimate.state.gyro_bias)
        self.series['accel_bias'].append(estimate.state.accel_bias)

    def _clock(self, stage: str, spent_s: float, scans: int) -> float:
        """Share CPU time among the scans that it finished, and return what is left over."""
        self.timings_ms[stage] += [1e3 * spent_s / max(scans, 1)] * scans
        return 0.0 if scans else spent_s
