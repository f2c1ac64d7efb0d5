"""GDAL's settings, open files, block cache and virtual file systems."""
