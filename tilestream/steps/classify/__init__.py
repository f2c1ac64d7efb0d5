"""Map your own classes from a few examples."""
