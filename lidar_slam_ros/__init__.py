"""LiDAR-inertial SLAM for inspection drones."""

__version__ = '0.1.0'
