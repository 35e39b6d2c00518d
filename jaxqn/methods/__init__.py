"""Curvature models on flat vectors: how a pair is learned, and how H is applied."""
