"""The `lidar-slam` command, one module a verb."""
