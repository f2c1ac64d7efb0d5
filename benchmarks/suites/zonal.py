import geopandas
import numpy as np
import rasterio
import shapely

from benchmarks.measure import OUT, WORK, compare, peer, tilestream
from benchmarks.scenes import TILED
from benchmarks.suites.segments import town


def parcels(scene, count):
    """The Voronoi cells of random points, which fill the scene, in rows from the top."""
    path = WORK / f"{scene.stem}-parcels-{count}.gpkg"
    if not path.exists():
        with rasterio.open(scene) as file:
            box, crs = file.bounds, file.crs
        points = np.random.default_rng(0).uniform(box[:2], box[2:], (count, 2))
        points = shapely.multipoints(points[np.lexsort((points[:, 0], -points[:, 1] // 1000))])
        cells = shapely.clip_by_rect(shapely.get_parts(shapely.voronoi_polygons(points, ordered=True)), *box)
        geopandas.GeoDataFrame({"parcel": np.arange(count)}, geometry=cells, crs=crs).to_file(path)
    return path


def squares(scene, side):
    """A raster of zones that are squares of so many pixels a side."""
    path = WORK / f"{scene.stem}-squares-{side}.tif"
    if not path.exists():
        with rasterio.open(scene) as file:
            profile = file.profile | TILED | {"count": 1, "dtype": "uint32", "predictor": 2}
        with rasterio.open(draft := path.with_suffix(".draft"), "w", **profile) as file:
            for _, window in file.block_windows():
                rows, cols = (np.arange(*ends, dtype="uint32") // side for ends in window.toranges())
                file.write(np.add.outer(rows * -(-file.width // side), cols + 1), 1, window=window)
        draft.rename(path)
    return path


def race(ours, theirs, side, count):
    """Both take the exact share of each pixel, and write the same statistics with the zones' fields and geometry."""
    scene, out = town(side), OUT.with_suffix(".gpkg")
    zones, flags = parcels(scene, count), ("--coverage", "exact", "--stats", ours, "--memory", "1GB")
    compare(
        {"tilestream": tilestream("zonal", scene, "--zones", zones, *flags)}
        | {
            f"exactextract, {order}": peer("exactextract_script", scene, zones, out, order, *theirs.split(","))
            for order in ("feature-sequential", "raster-sequential")
        }
    )


def bench_polygons(side=8192, count=100_000):
    """100,000 polygons over 8192 x 8192 with four bands, with exact coverage, from files to a GeoPackage"""
    race("count,mean,std,min,max", "count,mean,stdev,min,max", side, count)


def bench_median(side=8192, count=100_000):
    """The same polygons' medians"""
    race("median", "median", side, count)


def bench_many(side=13_500):
    """2 million and 20 million zones of 3 x 3 pixels in a raster, under --memory 1GB, as GeoParquet"""
    flags = "--band", 4, "--partitioned", "--memory", "1GB"
    scenes = {f"{(n // 3) ** 2:,} zones": town(n) for n in (round(side / 10**0.5), side)}
    compare({name: tilestream("zonal", one, "--zones", squares(one, 3), *flags) for name, one in scenes.items()}, 1)
