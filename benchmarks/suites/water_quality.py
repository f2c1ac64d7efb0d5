"""The water rules on each labelled source, with their numbers chosen on the other sources alone.

Each fitted number is drawn at random within a quarter of its shipped value, which is itself no candidate.
"""

import warnings
from functools import partial
from statistics import fmean
from unittest import mock

import geopandas
import numpy as np
import pandas
import rasterio
import shapely
from scipy import ndimage
from skimage.measure import find_contours

import tilestream as ts
from benchmarks.held_out import arrays, best_without, labelled
from benchmarks.scenes import DATA
from tilestream.methods.water.limits import LIMITS
from tilestream.reading.sources import as_scene
from tilestream.steps.shared.water import optical, radar
from tilestream.steps.shared.water.sieve import ENOUGH_SURE

PUBLISHED = {"margin", "leafy", "haze", "shadow_metres", "broad_metres", "fine_metres"}
RADAR = {
    name: getattr(radar, name) for name in ("SHORE", "MAX_RISE", "BRIGHTEST_WATER", "SURE_WATER", "HIGHEST_THRESHOLD")
}


def drawn(numbers, count):
    random = np.random.default_rng(0)
    return [{name: value * random.uniform(0.75, 1.25) for name, value in numbers.items()} for _ in range(count)]


def show(sources, candidates):
    """A source is a function that scores some numbers."""
    scores = {n: {name: score(numbers) for name, score in sources.items()} for n, numbers in enumerate(candidates)}
    for name, score in sources.items():
        print(f"  {name:<18} shipped {score({}):.3f}  held out {scores[best_without(name, scores)][name]:.3f}")


def overlap(found, truth):
    found, wet = found[truth < 2], truth[truth < 2] == 1
    return ((found & wet).sum() + wet.size / 1000) / ((found | wet).sum() + wet.size / 1000)


def fitted(path):
    """The scene's heights above the shore for some numbers, sieved in memory to spare thousands of runs."""
    model = ts.Water().fit(path, progress=False)
    scene = model.select(as_scene(path))
    block = scene.raster.read(scene.raster.frame)
    raster = mock.Mock(around=lambda *_: block)
    judged = optical.OpticalScene(raster, scene.bands, model.rule.pixel_size(scene), model.step.shore)

    def heights(numbers):
        with mock.patch.object(optical, "LIMITS", LIMITS._replace(**numbers)) as limits:
            surface = model.rule.relief(judged, block.window)
        bodies = ndimage.label((surface.heights < surface.level) & surface.valid, np.ones((3, 3)))[0]
        areas, sure = (np.bincount(bodies.ravel(), weights) for weights in (None, surface.sure.ravel()))
        dropped = (sure < np.minimum(limits.sure_share * areas, ENOUGH_SURE))[bodies] & (bodies > 0)
        return np.where(surface.valid, np.where(dropped, 1, surface.heights - surface.level), np.nan)

    return heights


def masks(chips):
    chips = [(fitted(path), truth) for path, truth in chips.items()]
    return lambda numbers: fmean(overlap(heights(numbers) < 0, truth) for heights, truth in chips)


def reservoir(folder):
    """On the dates that are 85% clear, water is the ground below the gauge's level."""
    with rasterio.open(folder / "elevation.tif") as file:
        ground, gauge = file.read(1, masked=True).filled(np.inf), pandas.read_csv(folder / "gauge.csv", index_col=0)
    for path in sorted(folder.glob("dates/*.tif")):
        with rasterio.open(path) as file:
            hidden = (file.read_masks() == 0).any(axis=0)
        if hidden.mean() <= 0.15:
            yield path, np.where(hidden, 255, ground <= gauge["level"][path.name[:10]])


def beach(folder):
    """The share of CoastSat's positions that are matched within a pixel, once the median offset is removed."""
    transects, dates = geopandas.read_file(folder / "transects.geojson").geometry, []
    for date, rows in pandas.read_csv(folder / "coastsat.csv").groupby("date"):
        with rasterio.open(path := next(folder.glob(f"dates/{date}*"))) as file:
            dates.append((fitted(path), file.transform, rows))

    def score(numbers):
        errors = []
        for heights, transform, rows in dates:
            contours = find_contours(heights(numbers), 0)
            line = shapely.MultiLineString([np.transpose(transform * (one.T[::-1] + 0.5)) for one in contours])
            for transect, distance in zip(transects[rows["transect"] - 1], rows["distance"], strict=True):
                points = shapely.get_parts(transect.intersection(line))
                errors.append(transect.project(points).max() - distance if transect.intersects(line) else np.nan)
        return np.mean(np.abs(errors - np.nanmedian(errors)) < 10)

    return score


def labels_of(task):
    """`labelled` would turn the code for unknown into land."""
    for name, chips in labelled(task).items():
        yield name, {path: rasterio.open(path.with_name(f"{path.stem}-labels.tif")).read(1) for path in chips}


def bench_optical():
    """the IoU of the water, and on the beach the share of positions within a pixel of CoastSat's"""
    warnings.simplefilter("ignore")
    sources = {name: masks(chips) for name, chips in labels_of("water")}
    sources |= {folder.name: masks(dict(reservoir(folder))) for folder in sorted(DATA.glob("series/itoiz_*"))}
    sources["narrabeen"] = beach(DATA / "series/narrabeen")
    show(sources, drawn({name: value for name, value in LIMITS._asdict().items() if name not in PUBLISHED}, 30))


def radar_score(chips, numbers):
    with mock.patch.multiple(radar, **RADAR | numbers):
        return fmean(
            overlap(arrays([ts.Water(sensor="radar")], path, "water")[0] > 0, one) for path, one in chips.items()
        )


def bench_radar():
    """the IoU of the water"""
    warnings.simplefilter("ignore")
    show({name: partial(radar_score, chips) for name, chips in labels_of("radar")}, drawn(RADAR, 12))
