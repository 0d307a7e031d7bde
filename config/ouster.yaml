# A fixed Ouster: points_topic:=/ouster/points imu_topic:=/ouster/imu.
# Its driver stamps from the sensor's boot by default. With any other IMU, change timestamp_mode.
# Its clouds are large, so start the driver with fastdds.xml.
/**:
  ros__parameters:
    registration:
      min_range_m: 0.6
      max_range_m: 120.0
    actuator:
      source: none
