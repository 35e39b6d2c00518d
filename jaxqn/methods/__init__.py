"""Curvature models on flat real vectors. Internal: the public names are those of `jaxqn`."""
