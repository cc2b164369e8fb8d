"""The ways of a hit that needs no task: one in Python, and one in C that repeats its decisions."""
