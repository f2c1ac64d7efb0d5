"""The parts of a cluster model that hold arrays, in forms that suit JSON."""

from __future__ import annotations

import base64
import zlib
from collections.abc import Sequence
from typing import Self

import numpy as np
from pydantic import BaseModel, Field, PositiveFloat, model_validator

from tilestream.errors import warn
from tilestream.methods.cluster.counting import MAX_CELLS, Projection
from tilestream.methods.cluster.hierarchy import CellMap
from tilestream.methods.cluster.scales import BandScales
from tilestream.reading.bands import Band
from tilestream.reading.scene import Scene
from tilestream.steps.shared.fitted_bands import KnownBand, require_same_bands

MAX_AXES = 6


class FittedBand(KnownBand, frozen=True):
    low: float
    step: PositiveFloat
    """A stored value is `low` plus its level times `step`."""
    weights: list[float]
    """The PCA weights: what one level adds to a pixel's position on each axis."""


class Space(BaseModel, frozen=True, allow_inf_nan=False):
    """The projection from a scene's bands to histogram cells."""

    bands: list[FittedBand] = Field(min_length=1)
    offsets: list[float] = Field(min_length=1, max_length=MAX_AXES)

    @classmethod
    def of(cls, bands: Sequence[Band], scales: BandScales, projection: Projection) -> Space:
        fitted = [
            FittedBand(
                name=band.name,
                role=band.role,
                calibration=(band.scale, band.offset),
                low=low,
                step=step,
                weights=weights,
            )
            for band, low, step, weights in zip(bands, *scales, projection.weights.T.tolist(), strict=True)
        ]
        return cls(bands=fitted, offsets=projection.offsets.tolist())

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if any(len(band.weights) != len(self.offsets) for band in self.bands):
            raise ValueError("each band must have a weight for each axis")
        return self

    @property
    def scales(self) -> BandScales:
        return BandScales(np.array([band.low for band in self.bands]), np.array([band.step for band in self.bands]))

    @property
    def projection(self) -> Projection:
        return Projection(np.array([band.weights for band in self.bands]).T, np.array(self.offsets))

    def check(self, scene: Scene) -> None:
        """Refuse a scene whose bands are not those that were fitted."""
        require_same_bands(self.bands, scene)
        pairs = zip(self.bands, scene.bands, strict=True)
        if any(band.scaled and own.calibration != (band.scale, band.offset) for own, band in pairs):
            warn(f"{scene.name} declares another scale or offset than the model's scene did. Stored values are used.")


class PackedCellMap(BaseModel, frozen=True):
    doublings: int = Field(ge=0, le=10)
    cells: str
    """Key differences, then the nodes: 64-bit big-endian numbers, byte-shuffled, deflated and in base 64."""

    @classmethod
    def of(cls, chart: CellMap) -> PackedCellMap:
        numbers = np.concatenate([np.diff(chart.keys >> chart.doublings, prepend=0), chart.nodes])
        planes = numbers.astype(">i8").view(np.uint8).reshape(-1, 8).T
        return cls(doublings=chart.doublings, cells=base64.b64encode(zlib.compress(planes.tobytes())).decode())

    def unpacked(self) -> CellMap:
        inflater = zlib.decompressobj()
        try:
            planes = np.frombuffer(inflater.decompress(base64.b64decode(self.cells), 16 * MAX_CELLS + 1), np.uint8)
        except zlib.error as error:
            raise ValueError(f"the cells cannot be read ({error})") from None
        if not inflater.eof or not planes.size or planes.size % 16:
            raise ValueError("the cells are cut short")
        steps, nodes = planes.reshape(8, -1).T.copy().view(">i8").astype(np.int64).reshape(2, -1)
        return CellMap(self.doublings, np.cumsum(steps) << self.doublings, nodes.astype(np.uint16))
