"""A map of planes and other quadrics, and the regularities among them."""
