"""Metrics, the simulator, the report and parameter sweeps."""
