"""Finding, from the motion itself, how the sensors are timed and turned to each other."""
