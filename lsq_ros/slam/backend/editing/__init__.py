"""Work on stored maps with no robot: merging them, and repairing them by hand."""
