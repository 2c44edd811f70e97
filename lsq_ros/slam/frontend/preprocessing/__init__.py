"""From a decoded scan to the points that are registered."""
