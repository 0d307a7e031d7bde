"""Makes `python -m lidar_slam_ros` the same as `lidar-slam`."""

import sys

from lidar_slam_ros.cli.main import main

sys.exit(main())
