"""Programs that drive the nodes: the demo, the simulator and the bag player."""
