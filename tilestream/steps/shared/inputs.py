"""What a step reads: its bands of the scene or an earlier step's array, kept within a mask."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Protocol

import numpy as np

from tilestream.errors import TilestreamError, suggestion
from tilestream.reading.bands import Band
from tilestream.reading.legend import Legend
from tilestream.reading.options import InMemory
from tilestream.reading.scene import Scene
from tilestream.reading.sources import open_onto
from tilestream.reading.vectors.masks import split_layer
from tilestream.steps.shared.auxiliary import AuxiliaryInput
from tilestream.steps.shared.clouds import cloud_marks
from tilestream.storage.folder import Folder
from tilestream.storage.identity import stored_at
from tilestream.storage.paths import is_remote
from tilestream.tiling.raster import Block, Raster


def parse_within(text: str) -> tuple[str, list[int] | None]:
    """Split "classes=2,3" into the array's name and its values."""
    name, _, values = text.rpartition("=")
    words = [word.strip() for word in values.split(",")]
    if name and not is_remote(text) and all(word.isdecimal() for word in words):
        return name.strip(), [int(word) for word in words]
    return text, None


class Reader(Protocol):
    """A step, as far as its input depends on it."""

    categorical: ClassVar[bool]
    sees_outside: ClassVar[bool]
    source: str | None
    within: str | None

    def auxiliary(self, earlier: Collection[str]) -> Mapping[str, AuxiliaryInput]: ...

    def confine(self, scene: Scene, inside: Raster) -> Scene: ...


@dataclass(frozen=True)
class Input:
    step: Reader
    select: Callable[[Scene], Scene]
    scene: Scene
    """The step's bands, or, if it reads an earlier array, the whole scene."""
    outside_mask: Scene | None
    needs: frozenset[str]
    """The earlier arrays that it waits for."""
    auxiliary: Mapping[str, AuxiliaryInput]
    outside: Mapping[str, Scene]
    """The opened auxiliary inputs that are not earlier arrays."""
    confined: bool = False
    """Whether `scene` is within the mask already."""

    @classmethod
    def of(cls, step: Reader, select: Callable[[Scene], Scene], scene: Scene, earlier: Collection[str]) -> Input:
        if step.source is not None and step.source not in earlier:
            raise _unknown("source", step.source, earlier)
        mask, values = parse_within(step.within) if step.within else (None, None)
        outside = None
        if mask is not None and mask not in earlier:
            if not (
                isinstance(mask, InMemory) or is_remote(mask) or Folder.at(stored_at(split_layer(mask)[0])).exists()
            ):
                raise _unknown("within", mask, earlier)
            outside = open_onto(mask, scene.grid, labels=scene.labels)
            if values and outside.form == "vector":
                raise TilestreamError(f"within: {outside.name} is a vector file, so it has no values to choose among.")
        auxiliary = step.auxiliary(earlier)
        opened = {key: one.opened(scene, earlier) for key, one in auxiliary.items() if not one.is_among(earlier)}
        named = [step.source, mask, *(one.source for key, one in auxiliary.items() if key not in opened)]
        if step.source is None:
            scene = select(scene if step.categorical else scene.coloured())
        # Applying a mask early also saves staging and previewing the pixels outside it.
        early = outside is not None and step.source is None and not step.sees_outside
        feed = cls(step, select, scene, outside, frozenset(earlier).intersection(named), auxiliary, opened)
        return replace(feed, scene=feed._confine(scene, {}), confined=True) if early else feed

    @property
    def rasters(self) -> list[Raster]:
        """The rasters that come from outside the run, and so may be cached. Vectors are not cached."""
        masks = [self.outside_mask] if self.outside_mask and not self.confined else []
        others = [scene for scene in (*self.outside.values(), *masks) if scene.form != "vector"]
        others = [scene for scene in others if scene.grid.shape == self.scene.grid.shape]  # The cache has one grid.
        return [scene.raster for scene in [self.scene] * (self.step.source is None) + others]

    @property
    def cloud_marks(self) -> Raster | None:
        return cloud_marks(self.scene) if self.step.source is None else None

    def cached(self, copies: Mapping[Raster, Raster]) -> Input:
        def copy(scene: Scene) -> Scene:
            return replace(
                scene,
                raster=copies.get(scene.raster, scene.raster),
                clear=scene.clear and copies.get(scene.clear, scene.clear),
            )

        outside, mask = {key: copy(one) for key, one in self.outside.items()}, self.outside_mask
        return replace(self, scene=copy(self.scene), outside=outside, outside_mask=mask and copy(mask))

    def resolve(self, arrays: Mapping[str, Raster], legends: Mapping[str, Legend | None] | None = None) -> Scene:
        """The scene that the step works on, given the earlier steps' arrays."""
        scene, step = self.scene, self.step

        def made(name: str) -> Scene:
            return Scene(name, arrays[name], self.scene.grid, (Band(name),), legend=(legends or {}).get(name))

        if step.source is not None:
            scene = self.select(made(step.source))
        if self.auxiliary:
            others = {key: self.outside.get(key) or one.select(made(one.source)) for key, one in self.auxiliary.items()}
            scene = replace(scene, others=others)
        return scene if self.confined else self._confine(scene, arrays)

    def _confine(self, scene: Scene, arrays: Mapping[str, Raster]) -> Scene:
        if self.step.within is None:
            return scene
        name, values = parse_within(self.step.within)
        mask = self.outside_mask.raster if self.outside_mask else arrays[name]
        return self.step.confine(scene, mask.map(partial(_inside, values), np.uint8, spare=2))


def _inside(values: list[int] | None, block: Block) -> Block:
    return block._replace(
        values=(block.values != 0 if values is None else np.isin(block.values, values)).view(np.uint8)
    )


def _unknown(key: str, name: str, earlier: Collection[str]) -> TilestreamError:
    if name.startswith("<") and name.endswith(">"):
        return TilestreamError(f"{key} was {name}, which a saved model does not keep. Give it again, or use a file.")
    files = ", and there is no such file" if key == "within" else ""
    advice = suggestion(name, earlier) if earlier else "Put the step in a pipeline, after the one that makes it."
    return TilestreamError(f"{key}: no earlier step makes an array '{name}'{files}. {advice}")
