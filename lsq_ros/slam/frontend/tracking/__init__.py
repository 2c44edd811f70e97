"""Tracking a sweep against the local map."""
