"""Joining features across the seams between tiles, numbering them, and sorting their rows."""
