"""The error-state Kalman filter (Zhen 3.3), with gravity in the state.

Errors of position, rotation and velocity are on the odom frame's axes. The angular rate is a
state of its own only while there is no IMU, when the motion model is constant velocity.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from lidar_slam_ros.config import Imu
from lidar_slam_ros.geometry import rigid
from lidar_slam_ros.odometry.imu_buffer import STANDARD_GRAVITY, ImuSpan
from lidar_slam_ros.odometry.strapdown import integrate
from lidar_slam_ros.records import Array

SIZE = 21
POSITION, ROTATION, VELOCITY, RATE, ACCEL_BIAS, GYRO_BIAS, GRAVITY = (
    slice(k, k + 3) for k in range(0, SIZE, 3))
POSE = slice(0, 6)

_KNOT_S = 0.005
_MOST_KNOTS = 400
_EYE = np.eye(3)
_ACCEL_BIAS_SIGMA, _GYRO_BIAS_SIGMA = 0.1, 0.05
# Densities of the acceleration (m^2/s^3) and angular acceleration (rad^2/s^3) with no IMU.
_FREE_ACCELERATION, _FREE_TURNING = 2.0, 0.5


@dataclass(frozen=True, slots=True)
class State:
    """The filter's belief about the body at one instant."""

    stamp_ns: int
    odom_from_body: Array
    covariance: Array
    velocity: Array = field(default_factory=lambda: np.zeros(3))  # In the odom frame.
    rate: Array = field(default_factory=lambda: np.zeros(3))  # In the body frame.
    accel_bias: Array = field(default_factory=lambda: np.zeros(3))
    gyro_bias: Array = field(default_factory=lambda: np.zeros(3))
    gravity: Array = field(default_factory=lambda: np.array([0.0, 0.0, -STANDARD_GRAVITY]))

    def corrected(self, error: Array, covariance: Array) -> 'State':
        """Return the state with an estimated error put in."""
        return State(
            self.stamp_ns, rigid.nudged(self.odom_from_body, error),
            (covariance + covariance.T) / 2, self.velocity + error[VELOCITY],
            self.rate + error[RATE], self.accel_bias + error[ACCEL_BIAS],
            self.gyro_bias + error[GYRO_BIAS], self.gravity + error[GRAVITY])


@dataclass(frozen=True, slots=True)
class Prediction:
    """A predicted state, and the poses that led to it, evenly spaced in time."""

    state: State
    poses: Array
    duration_s: float
    transition: Array


def predict(state: State, stamp_ns: int, imu: ImuSpan | None, config: Imu) -> Prediction:
    """Carry a state forward by the IMU or, if there is none, at constant velocity."""
    dt = (stamp_ns - state.stamp_ns) * 1e-9
    steps = min(max(math.ceil(dt / _KNOT_S), 1), _MOST_KNOTS)
    if imu is None:
        poses, velocity = integrate(state.odom_from_body, state.velocity, np.zeros(3), np.zeros(1),
                                    np.array([[0.0, 0.0, 0.0, *state.rate]]), dt, steps)
        rate = state.rate
        transition, noise = _coasting_model(poses, dt)
    else:
        readings = imu.readings - np.concatenate([state.accel_bias, state.gyro_bias])
        times_s = (imu.stamps_ns - state.stamp_ns) * 1e-9
        poses, velocity = integrate(state.odom_from_body, state.velocity, state.gravity, times_s,
                                    readings, dt, steps)
        rate = readings[-1, 3:]
        transition, noise = _inertial_model(state, poses, velocity, dt, imu.noise)
    walks = np.zeros(SIZE)
    walks[ACCEL_BIAS], walks[GYRO_BIAS] = config.accel_bias_walk**2, config.gyro_bias_walk**2
    covariance = transition @ state.covariance @ transition.T + noise + np.diag(walks * dt)
    return Prediction(replace(state, stamp_ns=stamp_ns, odom_from_body=poses[-1].copy(),
                              covariance=covariance, velocity=velocity, rate=rate),
                      poses, dt, transition)


def _inertial_model(state: State, poses: Array, velocity: Array, dt: float,
                    densities: Array) -> tuple[Array, Array]:
    """Return the transition and the process noise over a whole interval."""
    rotation = poses[len(poses) // 2, :3, :3]
    # What the specific force alone added to the velocity and to the position.
    kick = rigid.skew(velocity - state.velocity - state.gravity * dt)
    push = rigid.skew(poses[-1, :3, 3] - poses[0, :3, 3] - (state.velocity + state.gravity * dt / 2)
                      * dt)
    transition = np.eye(SIZE)
    transition[POSITION, ROTATION], transition[VELOCITY, ROTATION] = -push, -kick
    transition[POSITION, VELOCITY] = transition[VELOCITY, GRAVITY] = dt * _EYE
    transition[POSITION, GRAVITY] = dt * dt / 2 * _EYE
    transition[POSITION, ACCEL_BIAS] = -dt * dt / 2 * rotation
    transition[VELOCITY, ACCEL_BIAS] = transition[ROTATION, GYRO_BIAS] = -dt * rotation
    transition[POSITION, GYRO_BIAS] = dt / 3 * push @ rotation
    transition[VELOCITY, GYRO_BIAS] = dt / 2 * kick @ rotation
    transition[RATE, RATE], transition[RATE, GYRO_BIAS] = 0.0, -_EYE
    accel, gyro = (rotation * part @ rotation.T for part in (densities[:3], densities[3:]))
    noise = np.zeros((SIZE, SIZE))
    noise[POSITION, POSITION], noise[VELOCITY, VELOCITY] = accel * (dt**3 / 3), accel * dt
    noise[POSITION, VELOCITY] = noise[VELOCITY, POSITION] = accel * (dt * dt / 2)
    # The gyro's noise is mostly an error of the mean rate, which also skews the scan.
    noise[ROTATION, ROTATION], noise[RATE, RATE] = gyro * dt, np.diag(densities[3:] / max(dt, 1e-3))
    noise[ROTATION, RATE] = rotation * densities[3:] * math.sqrt(0.75 * min(dt / 1e-3, 1.0))
    noise[RATE, ROTATION] = noise[ROTATION, RATE].T
    return transition, noise


def _coasting_model(poses: Array, dt: float) -> tuple[Array, Array]:
    """Return the transition and the process noise if both velocities change, then hold."""
    transition = np.eye(SIZE)
    transition[POSITION, VELOCITY] = dt * _EYE
    transition[ROTATION, RATE] = dt * poses[len(poses) // 2, :3, :3]
    changes, unevenness = np.zeros(SIZE), np.zeros(SIZE)
    changes[VELOCITY], changes[RATE] = _FREE_ACCELERATION * dt, _FREE_TURNING * dt
    unevenness[POSE] = changes[6:12] * dt * dt / 12
    return transition, transition * changes @ transition.T + np.diag(unevenness)


def with_map_turned(state: State, covariance: Array) -> State:
    """Allow for a slow turn of the local map, which takes along all that is on its axes."""
    turning = np.zeros((SIZE, 3))
    turning[ROTATION], turning[VELOCITY] = _EYE, -rigid.skew(state.velocity)
    turning[GRAVITY] = -rigid.skew(state.gravity)
    return replace(state, covariance=state.covariance + turning @ covariance @ turning.T)


def with_imu_unknown(state: State) -> State:
    """Forget what was learnt of the biases and of gravity's direction. Its size is known."""
    covariance, down = state.covariance.copy(), state.gravity / math.hypot(*state.gravity)
    covariance[ACCEL_BIAS.start:], covariance[:, ACCEL_BIAS.start:] = 0.0, 0.0
    covariance[ACCEL_BIAS, ACCEL_BIAS] = _ACCEL_BIAS_SIGMA**2 * _EYE
    covariance[GYRO_BIAS, GYRO_BIAS] = _GYRO_BIAS_SIGMA**2 * _EYE
    covariance[GRAVITY, GRAVITY] = 0.5**2 * _EYE - (0.5**2 - 0.02**2) * np.outer(down, down)
    return replace(state, covariance=covariance)


def with_imu_turned(state: State, angle_rad: float) -> State:
    """Allow for a small turn of the IMU's axes, which the biases and gravity had made up for."""
    sigmas = np.zeros(SIZE)
    sigmas[ACCEL_BIAS] = STANDARD_GRAVITY * angle_rad
    sigmas[GYRO_BIAS] = 0.1 * angle_rad
    turning = np.zeros((SIZE, 3))
    turning[GRAVITY] = angle_rad * rigid.skew(state.gravity)
    return replace(state, covariance=state.covariance + np.diag(sigmas**2) + turning @ turning.T)


def scan_jacobian(state: State) -> Array:
    """Return the 12x21 map from the state's error to a scan's correction."""
    jacobian = np.eye(12, SIZE)
    jacobian[9:12, RATE] = state.odom_from_body[:3, :3]
    return jacobian


def update(state: State, jacobian: Array, information: Array, pull: Array) -> State:
    """Fuse a measurement of `jacobian @ error` in information form; see Alignment for `pull`."""
    cross = state.covariance @ jacobian.T
    gain = np.linalg.solve(np.eye(len(pull)) + information @ (jacobian @ cross), information)
    return state.corrected(cross @ pull, state.covariance - cross @ gain @ cross.T)


def observe(state: State, jacobian: Array, innovation: Array, noise: Array) -> State:
    """Fuse a measurement with an innovation and a noise covariance."""
    cross = state.covariance @ jacobian.T
    gain = np.linalg.solve(jacobian @ cross + noise, cross.T).T
    return state.corrected(gain @ innovation, state.covariance - gain @ cross.T)
