"""UWB ranges to surveyed anchors, as updates of the filter (Zhen 4.4)."""

import math
from collections import defaultdict
from dataclasses import replace

import numpy as np

from lidar_slam_ros.config import Uwb
from lidar_slam_ros.odometry import eskf
from lidar_slam_ros.odometry.particles import particle_measurement
from lidar_slam_ros.records import Array, RangeSample

# A reflected path is always longer, so the gate is tighter on that side (sigmas).
_LONG_GATE, _SHORT_GATE = 2.8, 4.0
_PATIENCE = 20  # Refusals in a row after which the filter, not the anchor, is doubted.


class Ranging:
    """Gates ranges and fuses them."""

    def __init__(self, config: Uwb) -> None:
        self._config = config
        self._refused: dict[str, list[float]] = defaultdict(list)
        self.used = 0
        self.rejected = 0

    def update(self, state: eskf.State, sample: RangeSample, anchor: Array, lever: Array,
               blind: Array) -> eskf.State:
        """Fuse a recent range, or return the state as it is if the range does not fit.

        `anchor` is in the odom frame and `lever` leads from the body to the tag. `blind` holds the
        (k, 3) directions that no other sensor sees.
        """
        age_s = (state.stamp_ns - sample.stamp_ns) * 1e-9
        pose = state.odom_from_body
        offset = pose[:3, 3] + pose[:3, :3] @ lever - age_s * state.velocity - anchor
        distance = max(math.hypot(*offset), 1e-6)
        direction = offset / distance
        at_sample = np.eye(3, eskf.SIZE)
        at_sample[:, eskf.VELOCITY] = -age_s * np.eye(3)
        prior = at_sample @ state.covariance @ at_sample.T
        along = float(direction @ prior @ direction)
        # Beside an anchor the range is blind to the motion across it, and not linear in it.
        across = max(float(prior.trace()) - along, 0.0)
        bend_m = math.sqrt(distance**2 + across) - distance
        noise = max(sample.variance_m2, 0.0) or self._config.noise_m**2
        innovation = sample.range_m - distance - bend_m
        sigma = math.sqrt(along + noise + 2 * bend_m**2)
        if not -_SHORT_GATE * sigma < innovation < _LONG_GATE * sigma:
            return self._refuse(state, sample.anchor, innovation, direction, blind)
        self.used += 1
        self._refused[sample.anchor].clear()
        if self._config.update == 'particles':
            return eskf.update(state, at_sample, *particle_measurement(prior, lambda errors: (
                -(np.linalg.norm(offset + errors, axis=1) - sample.range_m) ** 2 / (2 * noise))))
        return eskf.observe(state, direction[None] @ at_sample, np.array([innovation]),
                            np.array([[noise + 2 * bend_m**2]]))

    def _refuse(self, state: eskf.State, name: str, innovation: float, direction: Array,
                blind: Array) -> eskf.State:
        """Count a refusal. If no anchor fits any more, widen the filter so that they can."""
        self.rejected += 1
        misses = self._refused[name]
        misses.append(innovation)
        del misses[:-_PATIENCE]
        seen = blind.T @ (blind @ direction)
        if len(misses) < _PATIENCE or seen @ direction < 0.1 or (
                2 * sum(len(m) >= _PATIENCE // 2 for m in self._refused.values())
                <= len(self._refused)):
            return state
        # Reflections scatter by metres; a filter that is off misses by much the same each time.
        if np.median(np.abs(np.diff(misses))) > 3 * self._config.noise_m:
            return state
        doubt = np.outer(seen, seen) * (float(np.median(misses)) / (seen @ direction)) ** 2
        covariance = state.covariance.copy()
        covariance[eskf.POSITION, eskf.POSITION] += doubt
        covariance[eskf.VELOCITY, eskf.VELOCITY] += doubt / 4
        misses.clear()
        return replace(state, covariance=covariance)
