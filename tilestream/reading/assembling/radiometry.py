"""Scales and offsets: applying the user's values, and bringing the parts of a mosaic to a common scale."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import DTypeLike

from tilestream.errors import TilestreamError
from tilestream.messages.guesses import guess
from tilestream.reading.bands import Band
from tilestream.reading.options import Reading
from tilestream.reading.scene import Scene
from tilestream.tiling.raster import Block, Raster
from tilestream.tiling.window import Window


def as_stated(scene: Scene, reading: Reading) -> Scene:
    """The scene with --band-scale and --band-offset on its bands that are not set apart."""
    bands, given = list(scene.bands), {"scale": reading.band_scale, "offset": reading.band_offset}
    given = {key: values for key, values in given.items() if values}
    main = [number for number, band in enumerate(bands) if not band.apart] or range(len(bands))
    source = " and ".join(f"--band-{key}" for key in given)
    for key, values in given.items():
        assert values
        if len(values) == len(bands) > len(main):  # Those that are set apart keep their own.
            values = tuple(values[number] for number in main)
        if len(values) not in (1, len(main)):
            raise TilestreamError(f"--band-{key} gives {len(values)} numbers, and {scene.name} has {len(main)} bands.")
        if key == "scale" and not all(values):
            raise TilestreamError("--band-scale cannot be 0.")
        for number, value in zip(main, np.broadcast_to(values, len(main)).tolist(), strict=True):
            bands[number] = replace(bands[number], **{key: value}, scale_from=source)
    return replace(scene, bands=tuple(bands)) if given else scene


def rescaled(raster: Raster, gains: np.ndarray, offsets: np.ndarray) -> Raster:
    """In its own type."""
    return raster if (gains == 1).all() and not offsets.any() else Rescaled(raster, gains, offsets, raster.dtype)


def on_one_scale(scenes: Sequence[Scene]) -> Sequence[Scene]:
    """Rescale the parts of a mosaic, so that equal physical values have equal stored values."""
    scales, offsets = np.array([[(band.scale, band.offset) for band in one.bands] for one in scenes]).transpose(2, 0, 1)
    if (scales == scales[0]).all() and (offsets == offsets[0]).all():
        return scenes
    known = np.array([[band.scaled for band in scene.bands] for scene in scenes])
    for scene, own in zip(scenes, known, strict=True):
        if (known.any(axis=0) & ~own & [not band.apart for band in scene.bands]).any():
            if scene.raster.dtype.kind != "f":
                guess(
                    f"{scene.name} states no scale or offset, and is taken to have those of the mosaic's other parts. "
                    "Settle it with --band-scale and --band-offset."
                )
                lender = known.argmax(axis=0), np.arange(len(own))
                row = scenes.index(scene)
                scales[row], offsets[row] = (np.where(own, one[row], one[lender]) for one in (scales, offsets))
            else:
                guess(f"{scene.name} holds floats with no scale, which are taken as the other parts' physical values.")
    # Integers are kept if the offsets differ by whole steps, as between Sentinel-2's processing baselines.
    shifts = (offsets - offsets.min(axis=0)) / scales
    whole = (scales == scales[0]).all() and (scales > 0).all() and np.allclose(shifts, shifts.round(), 0, 1e-6)
    dtype = np.result_type(*{scene.raster.dtype for scene in scenes})
    if whole and dtype.kind in "iu" and dtype.itemsize > 1:
        common, gains, biases = (scales[0], offsets.min(axis=0)), np.ones_like(scales), shifts.round()
    else:
        common, gains, biases, dtype = (np.ones_like(scales[0]), 0 * scales[0]), scales, offsets, np.dtype(np.float32)
    return [
        replace(scene, raster=Rescaled(scene.raster, gain, bias, dtype), bands=_restated(scene.bands, *common))
        for scene, gain, bias in zip(scenes, gains, biases, strict=True)
    ]


def _restated(bands: Sequence[Band], scales: np.ndarray, offsets: np.ndarray) -> tuple[Band, ...]:
    return tuple(
        replace(band, scale=scale, offset=offset, nodata=None, nodata_from="", scale_from="each part's own")
        if band.scaled or (scale, offset) != (1, 0)
        else replace(band, nodata=None, nodata_from="")
        for band, scale, offset in zip(bands, scales.tolist(), offsets.tolist(), strict=True)
    )


class Rescaled(Raster):
    def __init__(self, parent: Raster, gains: np.ndarray, biases: np.ndarray, dtype: DTypeLike) -> None:
        super().__init__(parent.shape, parent.count, dtype, parent.layout.plus(parent.count * 4 + 16))
        self.parent, self.gains, self.biases = parent, gains, biases

    def pick(self, bands: Sequence[int]) -> Raster:
        return Rescaled(self.parent.pick(bands), self.gains[list(bands)], self.biases[list(bands)], self.dtype)

    def read(self, window: Window) -> Block:
        block, values = self.parent.read(window), np.empty((self.count, *window.shape), self.dtype)
        limits = None if self.dtype.kind == "f" else np.iinfo(self.dtype.name)
        with np.errstate(over="ignore", invalid="ignore"):  # Nodata may hold anything.
            for plane, stored, gain, bias in zip(values, block.values, self.gains, self.biases, strict=True):
                exact = stored * gain + bias
                plane[:] = np.rint(exact, out=exact).clip(limits.min, limits.max, out=exact) if limits else exact
        return block._replace(values=values)
