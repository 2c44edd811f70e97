"""Registering a candidate revisit, and judging the match."""
