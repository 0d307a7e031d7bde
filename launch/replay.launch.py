"""The nodes on a recording, in its own time. At the end the map is saved and all exit."""

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument

from lidar_slam_ros.nodes.launching import player, suite


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription([
        DeclareLaunchArgument(
            'bag', description='A ROS 2 or ROS 1 bag, a KITTI folder, or a folder of scans'),
        *suite(use_sim_time=True),
        *player(lambda given: ['--', given['bag']])])
