"""Batch optimisation: the solver's loop, its algorithms, robust kernels and GNC."""
