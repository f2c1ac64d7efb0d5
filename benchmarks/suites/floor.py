import tempfile
from pathlib import Path

import numpy as np

import tilestream as ts
from benchmarks.measure import OUT, WORK, compare, peer, tilestream
from benchmarks.suites import cluster, coast, objects, regions, threshold, urban

SCENES = {
    "threshold": lambda: threshold.pan(32768),
    "coast": lambda: coast.plain(16384),
    "regions": lambda: regions.mask(16384),
    "objects": lambda: objects.scene(objects.town, 8192),
    "cluster": lambda: cluster.landsat(range(2, 8), (16384, 16384)),
    "urban": lambda: urban.grey(4096),
}


def bench_steps():
    """each step beside reading its input once and writing its arrays, under --memory 1GB"""
    for kind, make in SCENES.items():
        scene = make()
        with tempfile.TemporaryDirectory(dir=WORK) as folder:
            for name, array in ts.Pipeline.from_file(kind).run(scene, f"{folder}/result.zarr").items():
                np.save(f"{folder}/{name}.npy", array.to_numpy())
            copying = peer("just_copy", scene, OUT, *Path(folder).glob("*.npy"))
            compare({"reading and writing": copying, f"  {kind}": tilestream(kind, scene, "--memory", "1GB")})
