"""Recent IMU samples, and the noise that they show."""

import math
import threading
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from lidar_slam_ros.config import Imu
from lidar_slam_ros.records import Array, ImuSample

_CAPACITY = 16_384
_NOISE_SPAN_NS = 400_000_000
_VIBRATION_SHARE = 0.003


@dataclass(frozen=True, slots=True)
class ImuSpan:
    """The samples round a stretch of time."""

    stamps_ns: Array
    readings: Array  # (n, 6): specific force, then angular rate.
    noise: Array  # (6,) power spectral densities

    def mean(self, start_ns: int, end_ns: int) -> Array:
        """Return the mean reading between two stamps, or the nearest if there is none."""
        first, end = np.searchsorted(self.stamps_ns, (start_ns, end_ns), 'right')
        first = min(first, len(self.stamps_ns) - 1)
        mean: Array = self.readings[first:max(end, first + 1)].mean(0)
        return mean


class ImuBuffer:
    """A bounded history of samples in time order."""

    def __init__(self, config: Imu) -> None:
        self._offset_ns = round(config.time_offset_s * 1e9)
        self._floor = np.repeat([config.accel_noise**2, config.gyro_noise**2], 3)
        self._stamps_ns = np.empty(_CAPACITY, np.int64)
        self._readings = np.empty((_CAPACITY, 6))
        self._count = 0
        self._moving = threading.Lock()  # Appending is safe beside `span`; moving samples is not.
        self.latest_ns: int | None = None
        self._noise = self._floor
        self.dropped = 0

    def add(self, sample: ImuSample) -> bool:
        """Take a sample, unless it is not finite or not the newest."""
        stamp_ns = sample.stamp_ns + self._offset_ns
        reading = (*sample.acceleration, *sample.angular_rate)
        if self.latest_ns is not None and stamp_ns < self.latest_ns - 1_000_000_000:
            with self._moving:
                self._count, self.latest_ns = 0, None  # The clock was set back.
        if not math.hypot(*reading) < 1e4 or (
                self.latest_ns is not None and stamp_ns <= self.latest_ns):
            self.dropped += 1
            return False
        if self._count == _CAPACITY:
            with self._moving:
                self._count = _CAPACITY // 2
                self._stamps_ns[:self._count] = self._stamps_ns[self._count:]
                self._readings[:self._count] = self._readings[self._count:]
        self._stamps_ns[self._count], self._readings[self._count] = stamp_ns, reading
        self._count += 1
        self.latest_ns = stamp_ns
        return True

    def span(self, start_ns: int, end_ns: int) -> ImuSpan | None:
        """Return the samples that cover a stretch, or None if they leave a long gap in it."""
        with self._moving:
            return self._span(start_ns, end_ns)

    def _span(self, start_ns: int, end_ns: int) -> ImuSpan | None:
        stamps = self._stamps_ns[:self._count]
        history, first, last = np.searchsorted(
            stamps, (start_ns - _NOISE_SPAN_NS, start_ns, end_ns))
        first, end = max(first - 1, 0), min(last + 1, self._count)
        history = max(min(history, end - 12), 0)
        if end - first < 1:
            return None
        steps_ns = np.diff(stamps[history:end])
        period_s = 1e-9 * float(np.sort(steps_ns)[len(steps_ns) // 2]) if len(steps_ns) else 0.05
        gap_s = 1e-9 * max(stamps[first] - start_ns, end_ns - stamps[end - 1],
                           steps_ns[first - history:].max(initial=0))
        if gap_s > max(0.12, min(2.5 * period_s, 0.3)):
            return None
        # A short look at the noise is itself noisy, so follow it quickly up but slowly down.
        measured = np.maximum(_measured_noise(self._readings[history:end], period_s), self._floor)
        self._noise = self._noise + np.where(measured > 6 * self._noise, 1.0, 0.2) * (
            measured - self._noise)
        noise = self._noise.copy()
        if gap_s > 2.5 * period_s:
            noise += np.repeat([100.0, 10.0], 3) * gap_s**3  # The motion that the gap hides.
        return ImuSpan(stamps[first:end].copy(), self._readings[first:end].copy(), noise)

    def since(self, stamp_ns: int) -> ImuSpan:
        """Return the samples from a stamp on, cheaply: with the noise as it was last measured."""
        first = max(int(self._stamps_ns[:self._count].searchsorted(stamp_ns, 'right')) - 1, 0)
        return ImuSpan(self._stamps_ns[first:self._count], self._readings[first:self._count],
                       self._noise)


@lru_cache(maxsize=16)
def _band_filter(block: int, count: int) -> Array:
    """Return rows that take third differences of smoothed blocks, with unit gain for noise."""
    taps = np.zeros(3 * block + 1)
    taps[::block] = 1, -3, 3, -1
    taps = np.convolve(taps, np.hanning(2 * block + 1)[1:-1])
    shifts = range(count - len(taps), -1, -max(block // 2, 1))
    rows = np.zeros((len(shifts), count))
    for row, shift in zip(rows, shifts, strict=True):
        row[shift:shift + len(taps)] = taps / np.linalg.norm(taps)
    return rows


def _measured_noise(readings: Array, period_s: float) -> Array:
    """Estimate the noise densities from the band above the robot's motion, near 20 Hz.

    Rotor vibration lies higher and mostly integrates to nothing, so only a little of it counts.
    """
    band = _band_filter(max(round(0.025 / period_s), 1), len(readings))
    if not len(band):
        return np.zeros(6)
    vibration = np.square(np.diff(readings, 2, axis=0)).mean(0) / 6
    density: Array = period_s * (np.square(band @ readings).mean(0) + _VIBRATION_SHARE * vibration)
    return density
