"""The fixed-lag smoother: the one estimator of the robot's state, from scans, wheels, IMU and a motion model."""
