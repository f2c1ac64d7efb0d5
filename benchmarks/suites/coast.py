import numpy as np

from benchmarks.measure import OUT, compare, peer, tilestream
from benchmarks.scenes import real, repeated

MIN_LAND, MIN_WATER = 250, 100


def ragged(side):
    """Near infrared with a ragged coast every few hundred pixels, which is far more than a real scene has."""
    return repeated("shores", real("coast/20177-nir.png")[:1], (side, side))


def plain(side):
    """Wide seas and wide land, with a coast every 2048 rows."""
    land, shore, sea = (real(f"coast/{chip}-nir.png")[0] for chip in ("1382", "2377", "1871"))
    return repeated("plain-coast", np.vstack([land, land[::-1], shore, sea])[None], (side, side))


def coast(scene):
    return tilestream("coast", scene, "--min-land", MIN_LAND, "--min-water", MIN_WATER, "--memory", "1GB")


def beside_the_script(scene):
    compare(
        {
            "tilestream": coast(scene(16384)),
            "SciPy and scikit-image, in memory": peer("coast_script", scene(16384), OUT, MIN_LAND, MIN_WATER),
            "tilestream, a tenth of the pixels": coast(scene(5181)),
        }
    )


def bench_plain():
    """the mask and coastline of a 16384 x 16384 uint8 GeoTIFF with a few long coasts, under --memory 1GB"""
    beside_the_script(plain)


def bench_ragged():
    """the same with coasts everywhere"""
    beside_the_script(ragged)
