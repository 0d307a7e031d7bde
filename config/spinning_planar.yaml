# A planar scanner, such as a Hokuyo UTM-30LX, on a spinning joint. Its lines come on `scan`.
/**:
  ros__parameters:
    registration:
      min_range_m: 0.4
      max_range_m: 30.0
      batch_s: 0.1
    actuator:
      # The encoder is read from TF. Where only joint_states has it, this is the joint's axis.
      axis: [1.0, 0.0, 0.0]
