"""What the launch tests share."""

import time
from contextlib import contextmanager
from pathlib import Path

import rclpy
from ament_index_python.packages import get_package_share_directory
from launch import LaunchDescription
from launch.actions import IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch_testing.actions import ReadyToTest

from lidar_slam_ros.evaluation.metrics import compare
from lidar_slam_ros.io.trajectory import read_tum
from lidar_slam_ros.simulation.flight import true_trajectory

PATIENCE_S = 180


def described(name, **arguments):
    """Return a description that starts one of the installed launch files."""
    path = Path(get_package_share_directory('lidar_slam_ros'), 'launch', f'{name}.launch.py')
    return LaunchDescription([
        IncludeLaunchDescription(PythonLaunchDescriptionSource(str(path)), launch_arguments=[
            (key, str(value)) for key, value in arguments.items()]),
        ReadyToTest()])


@contextmanager
def observer():
    """Yield a node of the test's own."""
    rclpy.init()
    try:
        yield rclpy.create_node('observer')
    finally:
        rclpy.shutdown()


def spin_until(node, condition):
    """Spin until the condition holds."""
    deadline_s = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline_s, 'waited in vain'
        rclpy.spin_once(node, timeout_sec=0.1)


def saved_errors_m(folder, plan):
    """Return the error of each pose that was saved."""
    return compare(true_trajectory(plan), read_tum(folder / 'trajectory.tum')).ape.translation_m
