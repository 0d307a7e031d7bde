"""Models from a finished run: occupancy, a surface, and its deviation from a reference."""
