"""One step of odometry: predict, deskew, align with the local map, and extend the map."""

from dataclasses import dataclass

import numpy as np

from lidar_slam_ros.config import Config
from lidar_slam_ros.geometry.sweep import transform_at_times
from lidar_slam_ros.matching.alignment import Alignment, Scan, align, search
from lidar_slam_ros.matching.feature_map import FeatureMap
from lidar_slam_ros.odometry import eskf
from lidar_slam_ros.odometry.imu_buffer import ImuSpan
from lidar_slam_ros.records import Array, Features

import os
INFO = float(os.environ.get('INFO', 1))


@dataclass(frozen=True, slots=True)
class Sweep:
    """A scan, with the IMU samples since the scan before it."""

    features: Features
    body_from_mount: Array
    start_ns: int  # The end of the scan before.
    imu: ImuSpan | None

    @property
    def end_ns(self) -> int:
        """The end of this scan."""
        return self.features.stamp_ns

    def deskewed(self, prediction: eskf.Prediction) -> Scan:
        """Return the points as the predicted motion places them."""
        origin = prediction.poses[-1, :3, 3].copy()
        poses = prediction.poses @ self.body_from_mount
        poses[:, :3, 3] -= origin
        arms = transform_at_times(self.features.xyz, self.features.time_s, -prediction.duration_s,
                                  prediction.duration_s / (len(poses) - 1), poses)
        return Scan(origin, arms.astype(float), self.features.time_s.astype(float),
                    self.features.label)


@dataclass(frozen=True, slots=True)
class Step:
    """The state after a scan, and the scan's points in the odom frame."""

    sweep: Sweep
    state: eskf.State
    world: Array
    alignment: Alignment | None  # None where the scan went into the map unaligned.
    at_rest: bool = False


class Tracker:
    """The filter and its local map."""

    def __init__(self, config: Config, state: eskf.State) -> None:
        self._config = config
        self.state = state
        self.map = FeatureMap(config.odometry.max_voxels)
        self._usual_fitness = 0.0

    def seed(self, sweep: Sweep) -> Step:
        """Put a scan into the map where the prediction has it."""
        prediction = eskf.predict(self.state, sweep.end_ns, sweep.imu, self._config.imu)
        scan = sweep.deskewed(prediction)
        return self._keep(Step(sweep, prediction.state, scan.origin + scan.arms, None))

    def track(self, sweep: Sweep) -> Step:
        """Update the filter with a scan, and put the scan into the map."""
        prediction = eskf.predict(self.state, sweep.end_ns, sweep.imu, self._config.imu)
        jacobian = eskf.scan_jacobian(prediction.state)
        prior = jacobian @ prediction.state.covariance @ jacobian.T
        alignment = self._align(sweep.deskewed(prediction), prior)
        self.map.learn_noise(alignment.matches)
        state = eskf.update(prediction.state, jacobian, alignment.information, alignment.pull)
        return self._keep(Step(sweep, state, alignment.world, alignment))

    def _align(self, scan: Scan, prior: Array) -> Alignment:
        iterations = self._config.odometry.max_iterations
        alignment = align(self.map, scan, prior, iterations)
        is_vague = prior[3:6, 3:6].trace() > 0.03**2 or prior[:3, :3].trace() > 0.3**2
        if is_vague and alignment.fitness < 0.75 * self._usual_fitness:
            found = search(self.map, scan, prior, _spread(prior), prior[:6, :6], iterations)
            alignment = max(alignment, found, key=lambda candidate: candidate.fitness)
        self._usual_fitness += 0.2 * (alignment.fitness - self._usual_fitness)
        return alignment

    def _keep(self, step: Step) -> Step:
        self.state = step.state
        self.map.insert(step.world, step.sweep.features.label, step.state.odom_from_body[:3, 3])
        return step


def _spread(prior: Array) -> list[Array]:
    """Return corrections some sigmas out along each part of the pose, and further in yaw."""
    columns = prior[:, :6] / np.sqrt(prior.diagonal()[:6])
    return [sign * sigmas * columns[:, part] for sign in (-1, 1)
            for part, sigmas in ((0, 3), (1, 3), (3, 2), (4, 2), (5, 2), (5, 5), (5, 9))]
