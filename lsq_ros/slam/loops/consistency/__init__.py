"""Deciding which verified matches enter the graph, and which leave it again."""
