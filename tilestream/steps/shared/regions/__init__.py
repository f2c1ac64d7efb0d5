"""Connected regions across tiles: their measures, ids, outlines and table."""
