"""The nodes on a robot that returns to a known site."""

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument

from lidar_slam_ros.nodes.launching import PRIOR_MAP, suite


def generate_launch_description() -> LaunchDescription:
    # Declared first and with no default, which makes it required.
    required = DeclareLaunchArgument('prior_map', description=PRIOR_MAP)
    return LaunchDescription([required, *suite(use_sim_time=False)])
