<?xml version="1.0" encoding="UTF-8"?>
<!--
  Fast DDS gives each process 512 kB of shared memory to send through, so a larger best-effort
  cloud overwrites itself and never arrives. This adds a 32 MB segment. It is the publisher that
  needs it: name this file in the environment of the LiDAR's driver, as docs/ros.md shows.

  No network transport is named, so the discovery range and localhost-only settings still hold.
-->
<profiles xmlns="http://www.eprosima.com">
  <transport_descriptors>
    <transport_descriptor>
      <transport_id>large_clouds</transport_id>
      <type>SHM</type>
      <segment_size>33554432</segment_size>
      <port_queue_capacity>4096</port_queue_capacity>
    </transport_descriptor>
  </transport_descriptors>
  <participant profile_name="lidar_slam_ros" is_default_profile="true">
    <rtps>
      <userTransports>
        <transport_id>large_clouds</transport_id>
      </userTransports>
    </rtps>
  </participant>
</profiles>
