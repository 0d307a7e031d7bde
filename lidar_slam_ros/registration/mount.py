"""Finding how the LiDAR is mounted, and moving its points into the mount's fixed frame."""

import math

import numpy as np

from lidar_slam_ros.config import Config
from lidar_slam_ros.errors import InputError
from lidar_slam_ros.frames import FrameTree, is_valid, pose_of
from lidar_slam_ros.geometry import rigid
from lidar_slam_ros.geometry.sweep import transform_at_times
from lidar_slam_ros.records import Array, FrameTransform, JointSample
from lidar_slam_ros.registration.encoder import Encoder

_KNOT_S = 0.004


class Mount:
    """The chain of joints from the LiDAR up to the first frame that is fixed to the robot."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._actuator = config.actuator
        self._latency_ns = round(config.actuator.latency_s * 1e9)
        self.tree = FrameTree()
        self._by_frame: dict[str, Encoder] = {}
        self._by_joint: dict[str, Encoder] = {}
        self._chain: list[Encoder | Array] = []  # From the LiDAR upwards.
        self.frame = ''
        self.description = ''
        self.joint_in_use = False

    def add_transform(self, edge: FrameTransform) -> None:
        """Take an edge from /tf or /tf_static."""
        if not is_valid(edge):
            return
        self.tree.add(edge)
        if not edge.static and self._actuator.source in ('auto', 'tf'):
            if edge.child not in self._by_frame:
                self._by_frame[edge.child] = Encoder()
            self._by_frame[edge.child].add(
                edge.stamp_ns - self._latency_ns, edge.quaternion_xyzw, edge.translation)

    def add_joints(self, sample: JointSample) -> None:
        """Take encoder readings."""
        if self._actuator.source not in ('auto', 'joint_states') or (
                self.frame and not self.joint_in_use):
            return
        x, y, z = self._actuator.axis
        for name, angle in sample.positions_rad.items():
            if math.isfinite(angle) and self._actuator.joint in ('', name):
                half = (angle - self._actuator.zero_rad) / 2
                sine = math.sin(half) / math.hypot(x, y, z)
                if name not in self._by_joint:
                    self._by_joint[name] = Encoder()
                self._by_joint[name].add(sample.stamp_ns - self._latency_ns,
                                         (x * sine, y * sine, z * sine, math.cos(half)), (0, 0, 0))

    def resolve(self, lidar: str, imu: str | None, waited: bool) -> bool:
        """Try to find the chain. `waited` says that no more of the tree is to be expected."""
        frames, source = self._config.frames, self._actuator.source
        lineage = self.tree.lineage(lidar)
        fixed = {frames.base, *([] if imu is None else self.tree.lineage(imu))}
        world = {frames.odom, frames.map, 'odom', 'map', 'world'}
        top = next((k for k, frame in enumerate(lineage)
                    if frame in fixed or frame in world), len(lineage) - 1)
        attached = lineage[top] in fixed
        if lineage[top] in world and top:
            top -= 1  # That edge is some other estimator's pose, not a joint.
        moving = [k for k in range(top) if lineage[k] in self._by_frame]
        if source == 'none':
            return self._settle(lidar, [], '')
        if source == 'joint_states':
            return waited and self._use_joint(lidar, imu, lineage[:top + 1])
        if not (attached or waited):
            return False
        if moving:
            chain = [self._by_frame.get(frame) or pose_of(self.tree.edges[frame])
                     for frame in lineage[:moving[-1] + 1]]
            mount = lineage[moving[-1] + 1]
            return self._settle(mount, chain, f'The LiDAR turns in {mount!r}, as TF reports.')
        if source == 'tf':
            return False
        if self._actuator.joint or (self._by_joint and not attached and (
                self._actuator.mount_frame or self._free_frames(lidar, imu))):
            return self._use_joint(lidar, imu, lineage[:top + 1])
        return self._settle(lidar, [], '')

    def _free_frames(self, lidar: str, imu: str | None) -> list[str]:
        """Return the leaves of the tree that could carry the joint."""
        parents = {edge.parent for edge in self.tree.edges.values()}
        return sorted(set(self.tree.edges) - parents - {lidar, imu})

    def _use_joint(self, lidar: str, imu: str | None, lineage: list[str]) -> bool:
        if not self._by_joint:
            return False
        if len(self._by_joint) > 1:
            raise InputError(
                f'Several joints could turn the LiDAR: {", ".join(sorted(self._by_joint))}. '
                'Choose one with --set actuator.joint=NAME, or --set actuator.source=none.')
        mounts = ([self._actuator.mount_frame] if self._actuator.mount_frame
                  else lineage[1:2] or self._free_frames(lidar, imu) or [lidar])
        if len(mounts) > 1:
            raise InputError(
                f'Several frames could carry the LiDAR: {", ".join(mounts)}. Choose one with '
                '--set actuator.mount_frame=NAME, or --set actuator.source=none.')
        (name, encoder), = self._by_joint.items()
        self.joint_in_use = True
        return self._settle(mounts[0], [encoder], f'Joint {name!r} turns the LiDAR about '
                            f'{self._actuator.axis} (actuator.axis) in {mounts[0]!r}.')

    def _settle(self, frame: str, chain: list[Encoder | Array], description: str) -> bool:
        self.frame, self._chain, self.description = frame or 'lidar', chain, description
        return True

    @property
    def encoders(self) -> list[Encoder]:
        """The moving links of the chain."""
        return [link for link in self._chain if isinstance(link, Encoder)]

    def apply(self, xyz: Array, time_s: Array, stamp_ns: int) -> Array:
        """Move points of the LiDAR's frame into the mount's, each by the joints at its time."""
        if not self._chain or not len(xyz):
            return xyz
        steps = max(math.ceil(-float(time_s.min()) / _KNOT_S), 1)
        knots_s = np.arange(-steps, 1) * _KNOT_S
        poses = np.eye(4)
        for link in self._chain:
            poses = (_joint_poses(link, stamp_ns, knots_s) if isinstance(link, Encoder)
                     else link) @ poses
        return transform_at_times(xyz, time_s, knots_s[0], _KNOT_S, poses)


def _joint_poses(encoder: Encoder, stamp_ns: int, times_s: Array) -> Array:
    turns, quaternion = encoder.turns(stamp_ns, times_s)
    poses = np.zeros((len(times_s), 4, 4))
    poses[:, :3, :3] = rigid.exp_each(turns) @ rigid.rotation_from_quaternion(quaternion)
    poses[:, :, 3] = (*encoder.translation, 1.0)
    return poses
