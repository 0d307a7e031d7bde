"""The records that sensors and stages exchange. Poses are 4x4 matrices, units are SI."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]


@dataclass(frozen=True, slots=True)
class PointCloud:
    """A cloud in its driver's layout: a flat structured array with at least x, y and z."""

    stamp_ns: int
    frame: str
    points: Array


@dataclass(frozen=True, slots=True)
class PlanarScan:
    """One line of a planar scanner, as in sensor_msgs/LaserScan."""

    stamp_ns: int
    frame: str
    angle_min_rad: float
    angle_increment_rad: float
    time_increment_s: float
    range_min_m: float
    range_max_m: float
    ranges_m: Array
    intensities: Array


@dataclass(frozen=True, slots=True)
class ImuSample:
    """Specific force (m/s^2) and angular rate (rad/s) in the IMU's frame."""

    stamp_ns: int
    frame: str
    acceleration: tuple[float, float, float]
    angular_rate: tuple[float, float, float]


@dataclass(frozen=True, slots=True)
class JointSample:
    """Encoder angles by joint name."""

    stamp_ns: int
    positions_rad: dict[str, float]


@dataclass(frozen=True, slots=True)
class FrameTransform:
    """One edge of the frame tree: the pose of `child` in `parent`."""

    stamp_ns: int
    parent: str
    child: str
    translation: tuple[float, float, float]
    quaternion_xyzw: tuple[float, float, float, float]
    static: bool


@dataclass(frozen=True, slots=True)
class RangeSample:
    """A UWB range from the base frame to a named anchor. Zero variance means unknown."""

    stamp_ns: int
    anchor: str
    range_m: float
    variance_m2: float


SensorRecord = PointCloud | PlanarScan | ImuSample | JointSample | FrameTransform | RangeSample


class Label(IntEnum):
    """The local shape at a feature point."""

    OTHER = 0
    PLANE = 1
    EDGE = 2
    GROUND = 3


@dataclass(frozen=True, slots=True)
class Features:
    """A thinned scan. Each point is in `frame` as it stood at that point's own time."""

    stamp_ns: int  # The end of the scan.
    frame: str  # Fixed to the robot: the LiDAR's frame, or its mount's if it is on a joint.
    xyz: Array  # (n, 3) float32
    time_s: Array  # (n,) float32, relative to the stamp, so never positive.
    intensity: Array  # (n,) float32
    label: Array  # (n,) uint8, of Label


@dataclass(frozen=True, slots=True)
class Motion:
    """The base frame's pose and twist at one instant.

    Covariances are 6x6, translation first, as in nav_msgs/Odometry: the pose's about the odom
    frame's axes and the twist's about the base frame's.
    """

    stamp_ns: int
    odom_from_base: Array
    pose_covariance: Array
    velocity: Array  # In the base frame.
    angular_rate: Array  # In the base frame.
    twist_covariance: Array
