"""The node `lsq_frontend`."""
