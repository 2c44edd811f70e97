"""The sensors check each other: clocks, mounts, units and resets."""
