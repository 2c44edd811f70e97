"""Lifelong mapping: keyframes that add nothing to the map are marginalised out of the graph."""
