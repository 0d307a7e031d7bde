"""uav.launch.py, with a spinning planar scanner played from outside, and a node killed."""

import os
import signal
import subprocess
import sys
import tempfile
import unittest
from pathlib import Path

import launch_testing
import launch_testing.asserts
from std_msgs.msg import String

from lidar_slam_ros.nodes.inputs import qos
from lidar_slam_ros.simulation.flight import FlightPlan, write_flight

sys.path.insert(0, str(Path(__file__).parent))
from launch_tools import PATIENCE_S, described, observer, saved_errors_m, spin_until

PLAN = FlightPlan('room', 'planar', 'spinning', duration_s=6, rest_s=3)
SCRATCH = tempfile.TemporaryDirectory()
FOLDER = Path(SCRATCH.name)


def generate_test_description():
    write_flight(PLAN, FOLDER / 'room')
    return described('uav', out=FOLDER / 'out', params_file='spinning_planar',
                     imu_topic='/mavros/imu/data')


class InFlight(unittest.TestCase):
    def test_a_killed_node_is_respawned_for_the_flight(self, proc_info, proc_output):
        proc_output.assertWaitFor('[loam_mapping]: Ready', timeout=PATIENCE_S)
        (mapping,) = [each for each in proc_info if 'loam_mapping' in each.process_name]
        os.kill(mapping.pid, signal.SIGKILL)
        proc_output.assertWaitFor('Ready', process='eskf_odometry', timeout=PATIENCE_S)
        subprocess.run([sys.executable, '-m', 'lidar_slam_ros', 'play', FOLDER / 'room' / 'bag',
                        '--remap=imu:=/mavros/imu/data', '--wait-for-nodes'],
                       check=True, timeout=PATIENCE_S)

    def test_the_monitor_judges_the_room_good(self):
        # Tests run in the order of their names, so the flight is over and the state is latched.
        states = []
        with observer() as node:
            node.create_subscription(String, 'localizability/state', states.append,
                                     qos(1, latched=True))
            spin_until(node, lambda: states)
        assert states[0].data == 'good'


@launch_testing.post_shutdown_test()
class Afterwards(unittest.TestCase):
    def test_exit_codes(self, proc_info):
        launch_testing.asserts.assertExitCodes(proc_info)

    def test_every_batch_is_saved(self):
        errors_m = saved_errors_m(FOLDER / 'out', PLAN)
        assert len(errors_m) == 60 and errors_m.max() < 0.05
