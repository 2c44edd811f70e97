"""The node `lsq_backend`."""
