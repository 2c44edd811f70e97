"""The recent surroundings that scans are registered to."""
