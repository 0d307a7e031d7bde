"""Loop closure: places seen twice, and the pose graph that they correct."""
