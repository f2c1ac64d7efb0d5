"""Supervised classification: features of a pixel and its neighbours, and a forest of decision trees."""
