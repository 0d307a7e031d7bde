"""Trajectory errors and the HTML report."""
