"""Matching points to a map of planes and edges, for odometry and mapping alike."""
