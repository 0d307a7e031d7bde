"""LOAM mapping: keyframes refined against the global map."""
