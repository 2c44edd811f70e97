"""Sliding windows: a graph for a few variables that change at every step, and the fixed-lag smoother."""
