"""Simulated flights with exact truth: scenes, motion and sensors."""
