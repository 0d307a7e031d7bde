"""The shapes' markers, as rclpy reads them."""

import node_tools  # noqa: F401  It skips this file where there is no ROS.
import numpy as np

# isort: split
from rclpy.serialization import deserialize_message, serialize_message
from visualization_msgs.msg import Marker, MarkerArray

from lidar_slam_ros.geometry import rigid
from lidar_slam_ros.nodes.shape_markers import shape_markers
from lidar_slam_ros.shapes.export import Bounded
from lidar_slam_ros.shapes.quadric import Kind, Shape


def test_markers_replace_the_old_ones_and_outline_each_kind_in_the_given_frame():
    box = np.array([[0.0, -1, -2], [3, 1, 2]])
    shapes = [Bounded(k, Shape(kind, np.eye(4), np.ones(3)), box, 3, 100)
              for k, kind in enumerate([Kind.PLANE, Kind.CYLINDER, Kind.PLANE])]
    sent = shape_markers(shapes, 'odom', rigid.pose(np.eye(3), (5, 0, 0)))
    clear, planes, cylinders = deserialize_message(serialize_message(sent), MarkerArray).markers
    assert (clear.action, planes.ns, cylinders.ns) == (Marker.DELETEALL, 'plane', 'cylinder')
    assert (planes.header.frame_id, len(planes.points)) == ('odom', 16)
    assert {(p.x, abs(p.y), abs(p.z)) for p in planes.points} == {(5, 1, 2)}
