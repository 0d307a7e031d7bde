"""Prior knowledge: a known map of the site, or a model of the inspected object."""
