"""Superpixels by region merging: watershed basins of the gradient, joined across their weakest boundaries."""
