"""The pose of one moving joint at any recent time."""

import math
from bisect import bisect_left

import numpy as np

from lidar_slam_ros.records import Array
from lidar_slam_ros.stamps import StampGate

_KEEP_NS = 5_000_000_000
_LEAST_JUMP_NS = 100_000_000
# Spans of history to fit, longest first. The longest that a cubic explains is the least noisy.
_FIT_SPANS_S = (0.8, 0.3, 0.1)


class Encoder:
    """Readings of a joint, as the running sum of its turns, so that no angle wraps."""

    def __init__(self) -> None:
        self._stamps_ns: list[int] = []
        self._rows: list[tuple[float, ...]] = []  # Summed rotation vector, then the quaternion.
        self._gate: StampGate[tuple[int, tuple[float, ...]]] = StampGate(_LEAST_JUMP_NS)
        self.translation = (0.0, 0.0, 0.0)

    @property
    def latest_ns(self) -> int:
        """The stamp of the newest reading."""
        return self._stamps_ns[-1]

    def add(self, stamp_ns: int, quaternion_xyzw: tuple[float, ...],
            translation: tuple[float, float, float]) -> None:
        """Take a reading. Repeated, late and wild ones are dropped; a jump back starts anew."""
        self.translation = translation
        admitted = self._gate.admit(stamp_ns, (stamp_ns, quaternion_xyzw))
        for reading in admitted if self._rows else admitted or [(stamp_ns, quaternion_xyzw)]:
            self._append(*reading)

    def _append(self, stamp_ns: int, quaternion_xyzw: tuple[float, ...]) -> None:
        if self._rows and stamp_ns <= self.latest_ns:
            if stamp_ns > self.latest_ns - 1_000_000_000:
                return
            self._stamps_ns, self._rows = [], []
        x, y, z, w = quaternion_xyzw
        a, b, c, px, py, pz, pw = self._rows[-1] if self._rows else (0, 0, 0, x, y, z, w)
        # The turn since the last reading, on the parent's axes.
        dx, dy = x * pw - w * px - y * pz + z * py, y * pw - w * py - z * px + x * pz
        dz, dw = z * pw - w * pz - x * py + y * px, w * pw + x * px + y * py + z * pz
        sine = math.hypot(dx, dy, dz)
        scale = math.copysign(2 * math.atan2(sine, abs(dw)) / sine, dw) if sine else 0.0
        self._stamps_ns.append(stamp_ns)
        self._rows.append((a + scale * dx, b + scale * dy, c + scale * dz, x, y, z, w))
        if stamp_ns - self._stamps_ns[0] > 2 * _KEEP_NS:
            old = bisect_left(self._stamps_ns, stamp_ns - _KEEP_NS)
            del self._stamps_ns[:old], self._rows[:old]

    def gap_s(self, start_ns: int, end_ns: int) -> float:
        """Return the longest time without a reading that reaches into the span."""
        stamps = self._stamps_ns
        near = stamps[max(bisect_left(stamps, start_ns) - 1, 0):bisect_left(stamps, end_ns) + 1]
        return 1e-9 * float(np.diff([min(start_ns, near[0]), *near, max(end_ns, near[-1])]).max())

    def turns(self, stamp_ns: int, times_s: Array) -> tuple[Array, tuple[float, ...]]:
        """Return rotation vectors at times up to a stamp, and the quaternion they apply to."""
        stamps = self._stamps_ns
        last = min(bisect_left(stamps, stamp_ns), len(stamps) - 1)
        first = bisect_left(stamps, stamp_ns + round((times_s[0] - _FIT_SPANS_S[0]) * 1e9))
        first = max(min(first, last - 1), 0)
        known_s = (np.array(stamps[first:last + 1]) - stamp_ns) * 1e-9
        turns = np.array(self._rows[first:last + 1])[:, :3] - self._rows[last][:3]
        return _smooth(known_s, turns, times_s), self._rows[last][3:]


def _smooth(known_s: Array, values: Array, times_s: Array) -> Array:
    """Interpolate readings. A tenth of a degree of noise is 5 cm at 30 m, so fit if possible."""
    if len(known_s) >= 8 and known_s[0] < times_s[0] and known_s[-1] > times_s[-1] - 0.03:
        share = ((known_s[1:-1] - known_s[:-2]) / (known_s[2:] - known_s[:-2]))[:, None]
        kinks = np.square(values[1:-1] - values[:-2] - share * (values[2:] - values[:-2])).sum(1)
        # The median, since the reversals of a nodding mount are no noise.
        variance = np.sort(kinks)[len(kinks) // 2] / (1.5 * 0.455)
        for span_s in _FIT_SPANS_S:
            first = np.searchsorted(known_s, times_s[0] - span_s)
            if len(known_s) - first < 8:
                break
            powers = np.vander(known_s[first:], 4)
            coefficients = np.linalg.solve(powers.T @ powers, powers.T @ values[first:])
            misfit = np.square(values[first:] - powers @ coefficients).sum(1)
            if max(misfit.mean(), misfit[-8:].mean() / 2) <= 2 * variance:
                fitted: Array = np.vander(times_s, 4) @ coefficients
                return fitted
    if len(known_s) < 2:
        return np.zeros((len(times_s), 3))
    after = np.clip(np.searchsorted(known_s, times_s), 1, len(known_s) - 1)
    share = ((times_s - known_s[after - 1]) / (known_s[after] - known_s[after - 1]))[:, None]
    blended: Array = values[after - 1] + share * (values[after] - values[after - 1])
    return blended
