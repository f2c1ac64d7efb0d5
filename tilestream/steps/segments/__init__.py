"""Divide a scene into superpixels for OBIA, such as fields, stands and roofs."""
