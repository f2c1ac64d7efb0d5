"""Zonal statistics across tiles, and their table."""
