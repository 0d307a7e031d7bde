"""The nodes on a robot whose LiDAR nods, spins or is fixed."""

from launch import LaunchDescription

from lidar_slam_ros.nodes.launching import suite


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(suite(use_sim_time=False))
