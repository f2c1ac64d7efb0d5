"""Tiles, the memory plan, and passes over a scene on dask. Nothing here knows a method or a file format."""
