"""Error-state Kalman filter odometry."""
