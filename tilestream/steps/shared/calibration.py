"""Applying a model to a scene that stores the same physical values as other numbers, as Sentinel-2 has since 2022."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import BaseModel, PositiveFloat

from tilestream.messages.guesses import guess
from tilestream.reading.assembling.radiometry import Rescaled
from tilestream.reading.scene import Scene

_Dtype = Literal["uint8", "int8", "uint16", "int16", "uint32", "int32", "uint64", "int64", "float32", "float64"]


class StoredAs(BaseModel, frozen=True, allow_inf_nan=False):
    """How a model's own scene stored its physical values. The model's thresholds and ranges are in those numbers."""

    dtype: _Dtype
    bands: list[tuple[PositiveFloat, float]]
    """Each one's scale and offset."""

    @classmethod
    def of(cls, scene: Scene) -> StoredAs | None:
        """None if no band's physical values are known."""
        if not any(band.scaled for band in scene.bands) or any(band.scale <= 0 for band in scene.bands):
            return None
        dtype = np.float32 if scene.raster.dtype == np.float16 else scene.raster.dtype
        return cls(dtype=np.dtype(dtype).name, bands=[(band.scale, band.offset) for band in scene.bands])  # type: ignore[arg-type]

    def converted(self, scene: Scene) -> Scene:
        """The scene with its physical values stored in this way."""
        own = [(band.scale, band.offset) for band in scene.bands]
        if len(own) != len(self.bands) or own == self.bands:
            return scene
        if not any(band.scaled for band in scene.bands):
            guess(
                f"{scene.name} states no scale or offset, and is taken to have those of the model's scene. "
                "Settle it with --band-scale and --band-offset."
            )
            return scene
        (scales, offsets), (new_scales, new_offsets) = np.transpose(own), np.transpose(self.bands)
        raster = Rescaled(scene.raster, scales / new_scales, (offsets - new_offsets) / new_scales, self.dtype)
        pairs = zip(scene.bands, self.bands, strict=True)
        bands = tuple(replace(band, scale=scale, offset=offset, nodata=None) for band, (scale, offset) in pairs)
        return replace(scene, raster=raster, bands=bands)
