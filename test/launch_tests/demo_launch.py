"""demo.launch.py, on a short flight."""

import sys
import tempfile
import unittest
from pathlib import Path

import launch_testing
import launch_testing.asserts

from lidar_slam_ros.io.clouds import read_cloud
from lidar_slam_ros.simulation.flight import FlightPlan

sys.path.insert(0, str(Path(__file__).parent))
from launch_tools import PATIENCE_S, described, saved_errors_m

SCRATCH = tempfile.TemporaryDirectory()
OUT = Path(SCRATCH.name)


def generate_test_description():
    return described('demo', duration=6, out=OUT, keep_running=True)


class InFlight(unittest.TestCase):
    def test_the_player_ends(self, proc_info, proc_output):
        proc_output.assertWaitFor('Played', stream='stdout', timeout=PATIENCE_S)
        proc_info.assertWaitForShutdown('play', timeout=PATIENCE_S)


@launch_testing.post_shutdown_test()
class Afterwards(unittest.TestCase):
    def test_exit_codes(self, proc_info):
        launch_testing.asserts.assertExitCodes(proc_info)

    def test_the_result_is_saved(self):
        errors_m = saved_errors_m(OUT, FlightPlan('hangar'))
        assert len(errors_m) >= 59 and errors_m.max() < 0.03
        assert len(read_cloud(OUT / 'map.pcd')) > 10_000
