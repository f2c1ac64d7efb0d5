import tempfile

import cv2
import higra
import numpy as np
import rasterio

import tilestream as ts
from benchmarks.measure import WORK, compare, tilestream
from benchmarks.scenes import DATA, real, repeated
from tilestream.methods.objects.attributes import measure
from tilestream.methods.objects.component_tree import grow_tree, relief_of
from tilestream.methods.objects.detection import BATCH_NODES

AREAS = 30, 4000
"""The step's default range, which MSER is given too."""


def town():
    return cv2.cvtColor(np.moveaxis(real("scenes/vegas_rgb.tif")[:3], 0, -1), cv2.COLOR_RGB2GRAY)


def refinery():
    return cv2.imread(str(min(DATA.glob("tanks/*.jpg"))), cv2.IMREAD_GRAYSCALE)


def scene(image, side):
    return repeated(image.__name__, image()[None], (side, side))


def objects(path, *flags):
    return tilestream("objects", path, "--memory", "1GB", *flags)


def in_process(path, polarity):
    with tempfile.TemporaryDirectory(dir=WORK) as folder:
        ts.Pipeline(ts.Objects(polarity=polarity)).run(path, f"{folder}/out.zarr", memory="1GB")


def measured_tree(image, least, most):
    relief = relief_of(image, np.ones(image.shape, bool))
    for grove in grow_tree(relief, least, most).batches(BATCH_NODES):
        measure(grove, relief)


def bench_tree():
    """the max-tree of a 1300 x 1300 image, on one thread"""
    higra.set_num_threads(1)
    for name, image in (("town", town()), ("refinery", refinery()[:1300, :1300].copy())):
        graph = higra.get_4_adjacency_implicit_graph(image.shape)
        compare(
            {
                f"{name}: all attributes of every node": lambda image=image: measured_tree(image, 1, image.size),
                "  of nodes of 30 to 4,000 pixels": lambda image=image: measured_tree(image, *AREAS),
                "  Higra, area alone": lambda image=image, graph=graph: higra.attribute_area(
                    higra.component_tree_max_tree(graph, image)[0]
                ),
            }
        )


def bench_scene():
    """an 8192 x 8192 town, under --memory 1GB"""
    path = scene(town, 8192)
    with rasterio.open(path) as file:
        pixels = file.read(1)
    in_process(path, "both")
    for polarity in ("bright", "both"):
        mser = cv2.MSER_create(5, *AREAS)
        mser.setPass2Only(polarity == "bright")
        compare(
            {
                f"{polarity}: file to Zarr and GeoPackage": objects(path, "--polarity", polarity),
                "  the same from Python, with libraries loaded": lambda polarity=polarity: in_process(path, polarity),
                "  OpenCV's MSER, in memory": lambda mser=mser: mser.detectRegions(pixels),
            }
        )


def bench_memory():
    """ten times the pixels, under --memory 1GB"""
    compare({f"{side} x {side}": objects(scene(refinery, side)) for side in (8192, 25906)}, rounds=1)


def squares():
    truth = np.zeros((256, 256), int)
    for number, (row, col) in enumerate(np.ndindex(7, 7), 1):
        truth[24 + 32 * row : 40 + 32 * row, 24 + 32 * col : 40 + 32 * col] = number
    return truth


def rectangles():
    truth = np.zeros((256, 256), int)
    for number, (row, col) in enumerate(np.ndindex(5, 4), 1):
        left, width = ((24, 8), (60, 16), (104, 32), (164, 64))[col]
        truth[22 + 48 * row : 42 + 48 * row, left : left + width] = number
    return truth


def noisy(truth, seed):
    """The objects raised by 1.163 standard deviations, which is 29 grey levels over a ground of 110."""
    field = 110 + 25 * (np.random.default_rng(seed).normal(size=truth.shape) + 1.163 * (truth > 0))
    return np.rint(field).clip(0, 255).astype("uint8")


def judge(step, truth, seed):
    """Objects found and false, and pixels lost and gained as percentages of the true ones.

    An object is found by the one that overlaps it in more than half of their union.
    """
    with tempfile.TemporaryDirectory() as folder:
        labels = ts.Pipeline(step).run(noisy(truth, seed), f"{folder}/out.zarr")["objects"].to_numpy()
    shared = np.zeros((truth.max() + 1, int(labels.max()) + 1))
    np.add.at(shared, (truth, labels), 1)
    found = (3 * shared > shared.sum(axis=0) + shared.sum(axis=1)[:, None])[1:, 1:].sum()
    percent = 100 / np.count_nonzero(truth)
    return found, labels.max() - found, shared[1:, 0].sum() * percent, shared[0, 1:].sum() * percent


CONTENDERS = {
    "area, at the peak": {"criterion": "area"},
    "area, at 124": {"criterion": "area", "threshold": 124},
    "perimeter": {"criterion": "perimeter"},
    "axis": {"criterion": "axis"},
    "integration, at the peak": {"criterion": "integration"},
    "integration, at 124": {"criterion": "integration", "threshold": 124},
    "contrast, blur 1.5": {"blur": 1.5, "min_persistence": 10, "min_snr": 0},
}


def bench_fields():
    """the paper's noisy fields, with a least area of 120: the mean of 10 draws of the noise"""
    for truth in (squares(), rectangles()):
        print(f"  {f'{truth.max()} objects':<30}   found   false  lost % gained %")
        for name, parameters in CONTENDERS.items():
            step = ts.Objects(min_area=120, max_area=2000, **parameters)
            scores = np.mean([judge(step, truth, seed) for seed in range(10)], axis=0)
            print(f"  {name:<30}" + "".join(f"{score:8.1f}" for score in scores), flush=True)
