import shutil

import cv2
import numpy as np
from scipy import ndimage

import tilestream as ts
from benchmarks.measure import OUT, compare, tilestream
from benchmarks.peers import ants_numpy
from benchmarks.scenes import DATA, real, repeated
from tests.scenes import segment
from tests.towns import town
from tilestream.methods.blur import blur
from tilestream.methods.urban.ants import run_colony
from tilestream.methods.urban.hough import find_segments
from tilestream.methods.urban.ridges import gradient, ridges
from tilestream.methods.urban.stitching import OpenLines

IMAGES = {"pentagon": "sipi/3.2.25.tiff", "vegas": "scenes/vegas_rgb.tif"}


def grey(side):
    return repeated("pentagon", real(IMAGES["pentagon"]), (side, side))


def urban(scene, *flags):
    return tilestream("urban", scene, "--memory", "1GB", *flags)


def terrain(image):
    valid = np.ones(image.shape, bool)
    brightness = blur(image, valid, 1)
    return brightness, gradient(brightness, valid), valid


def bench_ants():
    """50 iterations on one channel and one thread"""
    for side in (256, 1024):
        brightness, slopes, valid = terrain(real(IMAGES["pentagon"])[0, :side, :side])
        land = brightness, slopes[2], valid, ts.Urban().rules
        whole = np.s_[0:side, 0:side]
        compare(
            {
                f"{side} x {side}: tilestream": lambda land=land, whole=whole: run_colony(*land, (0, 0, 0), whole),
                "  the same rule in NumPy": lambda land=land: ants_numpy.run_colony(*land, 0),
            }
        )


def hough_beside_opencv(name, voting):
    image = real(IMAGES[name])[0]
    image = np.pad(image, [(0, 2048 - side) for side in image.shape], "symmetric")
    edges = segment(ts.Urban(edges="canny"), image).arrays["edges"]
    normals = np.where(edges == 1, ridges(*terrain(image)[1:])[1], np.uint8(255))

    def ours():
        segments = find_segments(normals, (0, 0), (0, 0, *image.shape), voting)
        stitches = OpenLines.of(segments, image.shape[1], voting)
        return stitches.stitched(np.zeros(len(stitches.pieces), bool), voting)

    def theirs():
        steps = voting.rho_step, np.radians(voting.theta_step)
        return cv2.HoughLinesP(edges, *steps, voting.min_votes, None, voting.min_length, voting.max_gap)

    compare({f"{name}, from {voting.min_length:.0f} pixels: tilestream": ours, "  OpenCV's HoughLinesP": theirs})


def bench_hough():
    """lines from the same 2048 x 2048 edges, with the same steps, votes, length and gap, on one thread"""
    cv2.setNumThreads(1)
    for name in IMAGES:
        for least in (5, 10):
            hough_beside_opencv(name, ts.Urban(min_length=least).voting)


def bench_command():
    """the whole command on a 2048 x 2048 grey GeoTIFF"""
    scene = grey(2048)
    contenders = {
        "tilestream, one worker": urban(scene, "--workers", 1),
        "tilestream": urban(scene),
        "tilestream --edges canny": urban(scene, "--edges", "canny"),
    }
    if otb := shutil.which("otbcli_LineSegmentDetection"):
        contenders["Orfeo ToolBox's LineSegmentDetection"] = [otb, "-in", scene, "-out", OUT.with_suffix(".shp")]
    compare(contenders)


def bench_paper():
    """the paper's size, 3000 x 4000 RGB"""
    scene = repeated("vegas-rgb", real(IMAGES["vegas"])[:3], (3000, 4000), photometric="RGB")
    compare({"tilestream": urban(scene), "tilestream --edges canny": urban(scene, "--edges", "canny")})


def bench_memory():
    """grey scenes under --memory 1GB"""
    compare({"4096 x 4096": urban(grey(4096)), "12953 x 12953, ten times the pixels": urban(grey(12953))}, rounds=1)


def print_errors(title, scenes, step, tolerance):
    """A mark within the tolerance of an outline is right, and only what lies beyond that is background."""
    results = [(segment(step, image).arrays, outlines) for image, outlines in scenes]
    for array in ("edges", "lines"):
        false, missed = [], []
        for arrays, outlines in results:
            marked = arrays[array] == 1
            false.append(marked[ndimage.distance_transform_edt(~outlines) > tolerance])
            missed.append(ndimage.distance_transform_edt(~marked)[outlines] > tolerance)
        first, second = (100 * np.concatenate(errors).mean() for errors in (false, missed))
        print(f"  {title:<14}{step.edges:<8}{array:<8}type I {first:6.2f}%   type II {second:6.2f}%")


def bench_errors():
    """the paper's Table 2: the share of the background marked, and the share of the outlines missed"""
    for detector in ("canny", "ants"):
        print_errors("drawn town", [town(10, noise=20)], ts.Urban(edges=detector), tolerance=1.5)
    tiles = sorted(DATA.glob("buildings/*-19.png"))
    kampala = [(tile, real(f"buildings/{tile.stem}-outline.png")[0] > 0) for tile in tiles]
    # Each detector has the thresholds that gave it the best F score on these tiles.
    for detector, strictness, hysteresis in (("canny", 3, 0.5), ("ants", 3.7, 0.25)):
        step = ts.Urban(edges=detector, strictness=strictness, hysteresis=hysteresis, min_length=8, neighbourhood=0)
        print_errors("Kampala", kampala, step, tolerance=3)
