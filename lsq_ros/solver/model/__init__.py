"""The problem: variables, factors, the graph that holds them, and automatic derivatives."""
