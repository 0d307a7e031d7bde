# A fixed Velodyne: points_topic:=/velodyne_points. It has no IMU, so name the robot's.
/**:
  ros__parameters:
    registration:
      min_range_m: 0.9
      max_range_m: 120.0
    actuator:
      source: none
