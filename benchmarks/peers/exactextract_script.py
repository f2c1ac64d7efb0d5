"""SCENE ZONES OUT STRATEGY STATISTIC...: exactextract on every band, with the zones' fields and geometry."""

import sys

import geopandas
from exactextract import exact_extract

scene, zones, out, strategy, *statistics = sys.argv[1:]
options = {"include_cols": ["parcel"], "include_geom": True, "strategy": strategy}
exact_extract(scene, geopandas.read_file(zones), statistics, output="pandas", **options).to_file(out)
