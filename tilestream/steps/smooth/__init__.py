"""Clean a map of classes: a majority filter, and a minimum mapping unit."""
