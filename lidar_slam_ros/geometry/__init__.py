"""Rotations, rigid transforms and the voxel surface map."""
