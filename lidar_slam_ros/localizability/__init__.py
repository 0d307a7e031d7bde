"""Localizability: which motions the geometry in view restrains (Zhen ch. 4)."""
