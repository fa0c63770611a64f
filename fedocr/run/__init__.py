"""A run from start to finish: its folder, defaults, state, loop and outputs."""
