"""A synthetic scene of any size with its ground truth, and every method run on it."""
