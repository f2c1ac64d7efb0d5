"""Separate water from land, and trace the coastline."""
