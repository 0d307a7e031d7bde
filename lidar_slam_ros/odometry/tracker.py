"""One step of odometry: predict, deskew, align with the local map, and extend the map."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from lidar_slam_ros.config import Config
from lidar_slam_ros.geometry import rigid
from lidar_slam_ros.geometry.sweep import transform_at_times
from lidar_slam_ros.localizability.judge import Judge
from lidar_slam_ros.matching.alignment import Alignment, Scan, align, search
from lidar_slam_ros.matching.feature_map import FeatureMap
from lidar_slam_ros.odometry import eskf
from lidar_slam_ros.odometry.imu_buffer import ImuSpan
from lidar_slam_ros.records import Array, Features

# Takes a state and the (k, 3) directions that the LiDAR cannot see, and returns a better state.
Aid = Callable[[eskf.State, Array], eskf.State]

_DRIFT = 0.03  # The map's drift over a metre, as a share of its noise.
_LEAST_MOMENTS = np.diag(np.repeat([0.02, 0.2], 3))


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
    normals: Array
    fitness: float = 1.0
    blind: Array = field(default_factory=lambda: np.zeros((0, 6)))  # Motions left uncorrected.
    drift: Array = field(default_factory=lambda: np.zeros((6, 6)))  # That the map gained.
    at_rest: bool = False


class Tracker:
    """The filter and its local map."""

    def __init__(self, config: Config, state: eskf.State) -> None:
        self._config = config
        self.state = state
        self.map = FeatureMap(config.odometry.max_voxels)
        self._usual_fitness = 0.0
        self._judge = Judge(config.localizability)
        self._blind = np.zeros((0, 6))
        self._drift_per_m = np.zeros((6, 6))

    def seed(self, sweep: Sweep) -> Step:
        """Put a scan into the map where the prediction has it."""
        prediction = eskf.predict(self.state, sweep.end_ns, sweep.imu, self._config.imu)
        scan = sweep.deskewed(prediction)
        return self.keep(Step(sweep, prediction.state, scan.origin + scan.arms,
                               np.zeros_like(scan.arms)))

    def coast(self, stamp_ns: int, imu: ImuSpan | None, aid: Aid) -> None:
        """Carry the filter through a time with no scans."""
        self.state = aid(eskf.predict(self.state, stamp_ns, imu, self._config.imu).state, np.eye(3))

    def track(self, sweep: Sweep, aid: Aid | None = None) -> Step:
        """Update the filter with a scan, and put the scan into the map."""
        prediction = eskf.predict(self.state, sweep.end_ns, sweep.imu, self._config.imu)
        travel = prediction.poses[-1, :3, 3] - prediction.poses[0, :3, 3]
        drift = self._drift_per_m * math.hypot(*travel)
        state = eskf.with_map_turned(prediction.state, drift[3:, 3:])
        jacobian = eskf.scan_jacobian(state)
        prior = jacobian @ state.covariance @ jacobian.T
        alignment = self._align(sweep.deskewed(prediction), prior)
        self.map.learn_noise(alignment.matches)
        state = eskf.update(state, jacobian, alignment.information, alignment.pull)
        world, normals = alignment.world, alignment.normals(sweep.features.label)
        if aid is not None and (aided := aid(state, _slides(self._blind))) is not state:
            world = rigid.transform(aided.odom_from_body @ rigid.inverse(state.odom_from_body),
                                    world)
            state = aided
        return self.keep(Step(sweep, state, world, normals, alignment.fitness, self._blind, drift))

    def _align(self, scan: Scan, prior: Array) -> Alignment:
        iterations = self._config.odometry.max_iterations
        alignment = align(self.map, scan, prior, iterations, blind=self._blind)
        is_vague = prior[3:6, 3:6].trace() > 0.03**2 or prior[:3, :3].trace() > 0.3**2
        if is_vague and not len(self._blind) and alignment.fitness < 0.75 * self._usual_fitness:
            found = search(self.map, scan, prior, _spread(prior), prior[:6, :6], iterations)
            alignment = max(alignment, found, key=lambda candidate: candidate.fitness)
        self._usual_fitness += 0.2 * (alignment.fitness - self._usual_fitness)
        return alignment

    def keep(self, step: Step) -> Step:
        """Put a placed scan into the map, and judge what the next one will be able to see."""
        origin = step.state.odom_from_body[:3, 3]
        self.map.insert(step.world, step.sweep.features.label, origin)
        verdict = self._judge.add(step.state.stamp_ns, origin, step.world - origin, step.normals)
        blind, moments = verdict.blind, verdict.localizability.moments + _LEAST_MOMENTS
        # A map drifts most along the motions that its surfaces restrain least.
        self._drift_per_m = (_DRIFT * self.map.noise_m) ** 2 * np.linalg.inv(moments)
        self.state = _with_doubt_turned(step.state, _slides(self._blind), _slides(blind))
        self._blind = blind
        return step


def _slides(blind: Array) -> Array:
    """Return the (k, 3) translations among motions."""
    slides: Array = blind[~blind[:, 3:].any(1), :3]
    return slides


def _with_doubt_turned(state: eskf.State, before: Array, after: Array) -> eskf.State:
    """Turn the covariance with the unseen directions.

    They waver from scan to scan, and the filter would take each new angle for a look along them.
    """
    if not 0 < len(before) == len(after) < 3:
        return state
    if len(before) == 2:
        before, after = np.cross(*before)[None], np.cross(*after)[None]
    turn = np.eye(eskf.SIZE)
    turn[eskf.POSITION, eskf.POSITION] = turn[eskf.VELOCITY, eskf.VELOCITY] = (
        rigid.rotation_between(before[0], np.copysign(1, before[0] @ after[0]) * after[0]))
    return replace(state, covariance=turn @ state.covariance @ turn.T)


def _spread(prior: Array) -> list[Array]:
    """Return corrections some sigmas out along each part of the pose, and further in yaw."""
    columns = prior[:, :6] / np.sqrt(prior.diagonal()[:6])
    return [sign * sigmas * columns[:, part] for sign in (-1, 1)
            for part, sigmas in ((0, 3), (1, 3), (3, 2), (4, 2), (5, 2), (5, 5), (5, 9))]
