"""Clustering of a multispectral histogram, after Sidorova, and Narendra and Goldberg.

Pixels go through `scales`, `moments`, `pca` and `counting`. The rest works on the histogram alone.
"""
