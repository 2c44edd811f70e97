"""GNSS: from satellite fixes to position factors in a map whose axes are east, north and up."""
