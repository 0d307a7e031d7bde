# A Velodyne VLP-16 on a nodding joint: points_topic:=/velodyne_points.
/**:
  ros__parameters:
    registration:
      min_range_m: 0.5
      max_range_m: 100.0
      # Mask the propellers and legs, in the base frame:
      # airframe_boxes: [-0.5, -0.5, -0.3, 0.5, 0.5, 0.2]
    actuator:
      # The encoder is read from TF. Where only joint_states has it, this is the joint's axis.
      axis: [1.0, 0.0, 0.0]
