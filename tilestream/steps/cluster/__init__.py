"""Cluster all bands into land-cover classes (unsupervised classification)."""
