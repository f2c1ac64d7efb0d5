"""A reference's classes in the result's own codes: by number, or by name where the reference has names."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from tilestream.errors import TilestreamError, listing
from tilestream.geo.grid import Grid
from tilestream.reading.vectors.features import Features
from tilestream.reading.vectors.rasterize import Rasterized, burn
from tilestream.steps.shared.feature_classes import FeatureClasses, name_key
from tilestream.tiling.raster import Block, Raster
from tilestream.tiling.window import Window

UNMAPPED = 2**40
"""Names that the result lacks get codes from here, so that they cannot meet a code that it has."""


class Observations(NamedTuple):
    """The reference in one tile."""

    at: np.ndarray
    """Indices into the tile's flat pixels. A pixel comes once for each point in it."""
    codes: np.ndarray
    owners: np.ndarray
    """The id of each one's feature. Every point has one of its own."""


class ClassedFeatures(NamedTuple):
    features: Rasterized
    classes: FeatureClasses

    @classmethod
    def of(
        cls, features: Features, grid: Grid, field: str, known: Mapping[int, str], positive: Sequence[int] | None
    ) -> ClassedFeatures:
        classes = FeatureClasses.read(features, field, known, UNMAPPED)
        if positive and classes.names:
            raise TilestreamError(f"--positive takes codes, and the field {field} holds text. Give --names 1=NAME.")
        if positive:
            classes = classes._replace(codes=np.isin(classes.codes, positive) + 0 * classes.codes)
        return cls(Rasterized(features, grid, "ids"), classes)

    def observations(self, tile: Window) -> Observations:
        """Where polygons or lines overlap, the file's order decides."""
        import shapely

        geometries, ids = self.features.placed(tile)
        classed = np.isfinite(self.classes.of(ids - 1))
        geometries, ids = geometries[classed].astype(object), ids[classed].astype(np.int64)
        points = shapely.get_dimensions(geometries) == 0
        places, whose = shapely.get_coordinates(geometries[points], return_index=True)
        cols, rows = np.floor(places).astype(np.int64).T
        inside = tile.meets(rows, cols, cols + 1)
        at, owners = ((rows - tile.top) * tile.shape[1] + cols - tile.left)[inside], ids[points][whose[inside]]
        if not points.all():
            covered = burn(geometries[~points], ids[~points], tile).reshape(-1)
            at, owners = np.append(at, np.flatnonzero(covered)), np.append(owners, covered[covered > 0])
        return Observations(at, self.classes.of(owners - 1).astype(np.int64), owners)


def matched_by_name(raster: Raster, own: Mapping[int, str], known: Mapping[int, str]) -> tuple[Raster, dict[int, str]]:
    """A reference raster in the result's codes, with its names under those."""
    by_name = {name_key(name): code for code, name in reversed(list(known.items()))}
    codes = {code: by_name.get(name_key(name), UNMAPPED + code) for code, name in sorted(own.items())}
    recoded = raster.map(partial(_recoded, np.array(list(codes)), np.array(list(codes.values()))), np.int64, spare=24)
    return recoded, {codes[code]: name for code, name in own.items()}


def require_shared_names(names: Mapping[int, str], known: Mapping[int, str]) -> None:
    if names and min(names) >= UNMAPPED:
        raise TilestreamError(
            f"The legends share no class: the reference has {listing(names.values())}, and the result "
            f"{listing(known.values()) or 'has no names'}. Name the result's codes as the reference does, with --names."
        )


def _recoded(olds: np.ndarray, news: np.ndarray, block: Block) -> Block:
    """A code with no name stays as it is."""
    places = np.searchsorted(olds, block.values).clip(max=len(olds) - 1)
    values = np.where(block.valid, block.values, 0).astype(np.int64)
    return block._replace(values=np.where(olds[places] == values, news[places], values))
