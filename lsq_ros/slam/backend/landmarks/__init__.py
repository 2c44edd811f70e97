"""Landmarks: from an observation to a factor in the graph."""
