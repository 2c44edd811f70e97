"""The pose graph: its constraints, connected components, solver and covariances."""
