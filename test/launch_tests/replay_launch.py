"""replay.launch.py on a bag, with its output read by ROS's own libraries."""

import sys
import tempfile
import unittest
from pathlib import Path

import launch_testing
import launch_testing.asserts
import numpy as np
import pytest
from nav_msgs.msg import Odometry
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.time import Time
from sensor_msgs.msg import PointCloud2

from lidar_slam_ros.simulation.flight import FlightPlan, write_flight

sys.path.insert(0, str(Path(__file__).parent))
from launch_tools import PATIENCE_S, described, observer, saved_errors_m, spin_until

PLAN = FlightPlan('room', mount='nodding', duration_s=6)
SCRATCH = tempfile.TemporaryDirectory()
FOLDER = Path(SCRATCH.name)


def generate_test_description():
    write_flight(PLAN, FOLDER / 'room')
    return described('replay', bag=FOLDER / 'room' / 'bag', out=FOLDER / 'out', namespace='uav',
                     params_file='nodding_vlp16', points_topic='/velodyne_points',
                     keep_running=True)


class InFlight(unittest.TestCase):
    def test_tf_agrees_with_the_corrected_pose(self):
        try:
            import tf2_ros
            from tf_transformations import euler_from_quaternion
        except ImportError as error:
            self.skipTest(str(error))
        with observer() as node:
            poses, buffer = [], tf2_ros.Buffer()
            listener = tf2_ros.TransformListener(buffer, node)
            node.create_subscription(Odometry, '/uav/mapping/odom', poses.append, 100)
            spin_until(node, lambda: len(poses) >= 10 and buffer.can_transform(
                'map', 'lidar', Time.from_msg(poses[-5].header.stamp)))
            pose = poses[-5].pose.pose
            edge = buffer.lookup_transform('map', 'base_link',
                                           Time.from_msg(poses[-5].header.stamp)).transform
            listener.unregister()
        by_tf, by_topic = ([at.x, at.y, at.z, *euler_from_quaternion([q.x, q.y, q.z, q.w])]
                           for at, q in ((edge.translation, edge.rotation),
                                         (pose.position, pose.orientation)))
        assert by_tf == pytest.approx(by_topic, abs=0.02)

    def test_the_clouds_can_be_read(self):
        try:
            from sensor_msgs_py.point_cloud2 import read_points
        except ImportError as error:
            self.skipTest(str(error))
        latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        with observer() as node:
            maps, scans = [], []
            node.create_subscription(PointCloud2, '/uav/map', maps.append, latched)
            node.create_subscription(PointCloud2, '/uav/tracked/points', scans.append, latched)
            spin_until(node, lambda: maps and scans)
        assert 2 < np.ptp(read_points(maps[-1])['z']) < 10
        assert set(read_points(scans[-1])['label']) >= {1, 2}

    def test_the_player_ends(self, proc_info):
        proc_info.assertWaitForShutdown('play', timeout=PATIENCE_S)


@launch_testing.post_shutdown_test()
class Afterwards(unittest.TestCase):
    def test_exit_codes(self, proc_info):
        launch_testing.asserts.assertExitCodes(proc_info)

    def test_every_scan_is_saved(self):
        errors_m = saved_errors_m(FOLDER / 'out', PLAN)
        assert len(errors_m) == 60 and errors_m.max() < 0.02
