"""Cleaning a map of classes: the neighbour that a patch below the minimum mapping unit joins."""
