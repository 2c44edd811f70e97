"""The map store: its format, its file and its records."""
