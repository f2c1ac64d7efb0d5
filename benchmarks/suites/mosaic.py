import numpy as np
from affine import Affine

from benchmarks.measure import OUT, compare, peer, tilestream
from benchmarks.scenes import TILED, real, repeated

DEFLATED = TILED | {"compress": "deflate", "predictor": 2, "zlevel": 1, "interleave": "band"}


def scene(name, side, cloud=0.0, **place):
    """Four bands of a town, with noise, and with a share of its squares of 256 pixels as nodata."""
    random = np.random.default_rng(list(name.encode()))
    town = real("scenes/olinda_landsat7.tif")[:4, :256, :256].astype("uint16").repeat(4, 1).repeat(4, 2) * 20
    clear = np.kron(random.random((4, 4)) >= cloud, np.ones((256, 256), bool))
    pixels = (town + random.integers(1, 200, town.shape, "uint16")) * clear
    return repeated(name, pixels, (side, side), DEFLATED, nodata=0, **place)


def dates(count, side):
    return [scene(str(np.datetime64("2024-01-01") + day), side, cloud=1 / 3) for day in range(count)]


def bench_median():
    """the median of 12 dates of 4096 x 4096, with four uint16 bands and a third under cloud, under --memory 1GB"""
    files = dates(12, 4096)
    compare(
        {
            "tilestream": tilestream("mosaic", *files, "--composite", "median", "--memory", "1GB"),
            "xarray on dask": peer("median_xarray", OUT, *files),
            "odc-stac": peer("mosaic_odc", "median", OUT, *files),
        }
    )


def bench_warp():
    """four such scenes in two UTM zones, warped bilinearly to EPSG:3035, under --memory 1GB"""
    files = [
        scene(f"zone-{zone}-{north}", 4096, crs=f"EPSG:326{zone}", transform=Affine(10, 0, west, 0, -10, north))
        for zone, west in ((33, 697_000), (34, 262_000))
        for north in (5_000_000, 4_961_000)
    ]
    warp = "-q -t_srs EPSG:3035 -tr 10 10 -tap -r bilinear -multi -wm 500 -wo NUM_THREADS=ALL_CPUS"
    tiff = "-co TILED=YES -co COMPRESS=ZSTD -co ZSTD_LEVEL=1 -co NUM_THREADS=ALL_CPUS"
    grid = "--crs", "EPSG:3035", "--resolution", 10, "--resampling", "bilinear"
    compare(
        {
            "tilestream": tilestream("mosaic", *files, *grid, "--memory", "1GB"),
            "gdalwarp on all cores": ["gdalwarp", *warp.split(), *tiff.split(), *files, OUT.with_suffix(".tif")],
            "odc-stac": peer("mosaic_odc", "warp", OUT, *files),
        }
    )


def bench_deep():
    """the median of 200 dates of 1024 x 1024, under --memory 1GB"""
    compare({"tilestream": tilestream("mosaic", *dates(200, 1024), "--composite", "median", "--memory", "1GB")})
