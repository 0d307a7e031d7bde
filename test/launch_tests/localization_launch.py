"""localization.launch.py, which finds the robot in the mesh of a room with no guess."""

import subprocess
import sys
import tempfile
import unittest
from pathlib import Path

import launch_testing
import launch_testing.asserts

from lidar_slam_ros.evaluation.metrics import compare
from lidar_slam_ros.io.trajectory import read_tum
from lidar_slam_ros.simulation.flight import FlightPlan, true_trajectory, write_flight

sys.path.insert(0, str(Path(__file__).parent))
from launch_tools import PATIENCE_S, described

PLAN = FlightPlan('room', mount='nodding', duration_s=10)
SCRATCH = tempfile.TemporaryDirectory()
FOLDER = Path(SCRATCH.name)


def generate_test_description():
    write_flight(PLAN, FOLDER / 'room')
    return described('localization', out=FOLDER / 'out', prior_map=FOLDER / 'room' / 'world.stl')


class InFlight(unittest.TestCase):
    def test_the_pose_is_found(self, proc_output):
        subprocess.run([sys.executable, '-m', 'lidar_slam_ros', 'play', FOLDER / 'room' / 'bag',
                        '--wait-for-nodes'], check=True, timeout=PATIENCE_S)
        proc_output.assertWaitFor('world.stl fits', timeout=PATIENCE_S)


@launch_testing.post_shutdown_test()
class Afterwards(unittest.TestCase):
    def test_exit_codes(self, proc_info):
        launch_testing.asserts.assertExitCodes(proc_info)

    def test_the_trajectory_is_in_the_frame_of_the_map(self):
        saved = read_tum(FOLDER / 'out' / 'trajectory.tum')
        assert compare(true_trajectory(PLAN), saved, align=False).ape.translation_m.max() < 0.03
