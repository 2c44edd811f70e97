"""Errors, array types, compilation, threads and safe file writing, for all other packages."""
