import pickle
import shutil
import subprocess
import warnings
from unittest import mock

import geopandas
import numpy as np
import rasterio
import shapely

import tilestream as ts
from benchmarks.measure import OUT, WORK, compare, peer, tilestream
from benchmarks.scenes import real, repeated
from tilestream.methods.classify import training

ZURICH = "labelled/landcover/zurich/zurich_14"


def city(side):
    return repeated("zurich", real(f"{ZURICH}.tif"), (side, side))


def clicked(count):
    """So many points of each of Zurich's five classes, in the corner that every repeated scene shares."""
    path, truth, rng = WORK / f"clicks-{count}.gpkg", real(f"{ZURICH}-labels.tif")[0], np.random.default_rng(0)
    if not path.exists():
        places = np.hstack([rng.choice(np.flatnonzero(truth == code), count, False) for code in np.unique(truth)[1:]])
        with rasterio.open(city(1024)) as file:
            points, crs = shapely.points(*file.xy(*np.unravel_index(places, truth.shape))), file.crs
        geopandas.GeoDataFrame({"code": truth.flat[places].astype("int32")}, geometry=points, crs=crs).to_file(path)
    return path


def fitted(count):
    """The files of one forest for tilestream and for scikit-learn, and of a like one for Orfeo ToolBox."""
    ours, theirs, orfeo = (WORK / f"forest-{count}.{suffix}" for suffix in ("json", "pickle", "otb"))
    if not theirs.exists():
        with mock.patch.object(training, "plain_trees", wraps=training.plain_trees) as spy, warnings.catch_warnings():
            warnings.simplefilter("ignore", ts.TilestreamWarning)
            model = ts.Classify(clicked(count), context="none").fit(city(1024))
        model.save(ours)
        theirs.write_bytes(pickle.dumps((spy.call_args[0][0], np.float32(model.centre), np.float32(model.axes))))
    if not orfeo.exists() and shutil.which("otbcli_TrainImagesClassifier"):
        # 50 trees on the four bands, grown until their leaves are pure, from all the points.
        options = "-sample.vfn code -sample.vtr 0 -sample.bm 0 -sample.mt -1 -classifier rf -classifier.rf.nbtrees 50 "
        options += "-classifier.rf.max 25 -classifier.rf.min 2 -classifier.rf.acc 0"
        files = "-io.il", city(1024), "-io.vd", clicked(count), "-io.out", orfeo
        subprocess.run(["otbcli_TrainImagesClassifier", *files, *options.split()], check=True, capture_output=True)
    return ours, theirs, orfeo


def race(scene, count, rounds=None):
    ours, theirs, orfeo = fitted(count)
    contenders = {
        "tilestream, a saved forest": tilestream("classify", scene, "--model", ours),
        "tilestream, fitted with its defaults": tilestream("classify", scene, "--examples", clicked(count)),
        "the same forest in scikit-learn on dask": peer("forest_script", scene, theirs, OUT),
    }
    if orfeo.exists():
        files = "-in", scene, "-model", orfeo, "-out", OUT.with_suffix(".tif")
        contenders["Orfeo ToolBox's ImageClassifier"] = ["otbcli_ImageClassifier", *files, "uint8"]
    compare(contenders, rounds)


def bench_clicks(side=6144):
    """50 trees from 10 points of each of 5 classes, on a 6144 x 6144 GeoTIFF of 4 uint16 bands, to Zarr"""
    race(city(side), 10, rounds=1)


def bench_deep(side=3072):
    """the same from 1,000 points of each class, which makes trees of 512 leaves, on 3072 x 3072"""
    race(city(side), 1000, rounds=1)


def bench_memory(sides=(4096, 12953)):
    """the default under --memory 1GB, at ten times the pixels"""
    options = "--examples", clicked(10), "--memory", "1GB"
    compare({f"{side} x {side}": tilestream("classify", city(side), *options) for side in sides}, rounds=1)
