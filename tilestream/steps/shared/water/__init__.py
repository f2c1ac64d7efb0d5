"""From a measure of wetness to a water mask and its coastline."""
