"""Zonal statistics of bands, indices and classes."""
