"""Localisation in a map that does not change."""
