"""Recordings, point files, trajectories and sessions."""
