"""Big scenes, made by repeating real imagery."""

from pathlib import Path

import numpy as np
import rasterio
from affine import Affine

from benchmarks.measure import WORK

DATA = Path(__file__).parents[2] / "shared" / "data"
TILED = {"tiled": True, "blockxsize": 512, "blockysize": 512, "compress": "zstd", "zstd_level": 1}
STRIPED = {"tiled": False, "blockysize": 1, "compress": "zstd", "zstd_level": 1}


def real(name: str) -> np.ndarray:
    """The (band, row, col) pixels of a file of the shared imagery."""
    if not (DATA / name).exists():
        raise SystemExit(f"The benchmarks repeat real imagery, and {DATA / name} is absent.")
    with rasterio.open(DATA / name) as file:
        return file.read()


def repeated(name: str, pixels: np.ndarray, shape: tuple[int, int], layout: dict = TILED, **profile) -> Path:
    """A GeoTIFF of (band, row, col) pixels mirrored over and over, which leaves no false edge. It is built once."""
    path = WORK / f"{name}-{shape[0]}x{shape[1]}.tif"
    if path.exists():
        return path
    WORK.mkdir(parents=True, exist_ok=True)
    rows, cols = (
        np.pad(np.arange(have), (0, want), "symmetric")[:want]
        for have, want in zip(pixels.shape[1:], shape, strict=True)
    )
    place = {"crs": "EPSG:32633", "transform": Affine(10, 0, 300_000, 0, -10, 5_000_000), "bigtiff": "if_safer"}
    draft = path.with_suffix(".draft")
    with rasterio.open(
        draft, "w", "GTiff", shape[1], shape[0], len(pixels), dtype=pixels.dtype, **place | layout | profile
    ) as file:
        for top in range(0, shape[0], 512):
            band = pixels[:, rows[top : top + 512]].take(cols, axis=2)
            file.write(band, window=((top, top + band.shape[1]), (0, shape[1])))
    return draft.rename(path)
