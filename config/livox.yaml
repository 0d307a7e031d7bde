# A fixed Livox Mid-360: points_topic:=/livox/lidar imu_topic:=/livox/imu.
# The nodes read PointCloud2, so give the driver xfer_format 0.
/**:
  ros__parameters:
    registration:
      min_range_m: 0.35
      max_range_m: 70.0
    actuator:
      source: none
    extrinsics:
      # The driver gives both sensors one frame, but the IMU lies off the LiDAR's origin.
      imu_from_lidar: [-0.011, -0.02329, 0.04412, 0.0, 0.0, 0.0]
