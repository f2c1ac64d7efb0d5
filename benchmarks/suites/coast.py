from benchmarks.measure import OUT, compare, peer, tilestream
from benchmarks.scenes import real, repeated

MIN_LAND, MIN_WATER = 250, 100


def shores(side):
    """Near infrared with a ragged coast every few hundred pixels, which is far more than a real scene has."""
    return repeated("shores", real("coast/20177-nir.png")[:1], (side, side))


def coast(scene):
    return tilestream("coast", scene, "--min-land", MIN_LAND, "--min-water", MIN_WATER, "--memory", "1GB")


def bench_scene():
    """the mask and coastline of a 16384 x 16384 uint8 GeoTIFF, under --memory 1GB"""
    compare(
        {
            "tilestream": coast(shores(16384)),
            "SciPy and scikit-image, in memory": peer("coast_script", shores(16384), OUT, MIN_LAND, MIN_WATER),
            "tilestream, a tenth of the pixels": coast(shores(5181)),
        }
    )
