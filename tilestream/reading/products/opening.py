"""Opening a described product as a scene."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np

from tilestream.errors import TilestreamError
from tilestream.geo.grid import Grid
from tilestream.messages.guesses import guess
from tilestream.reading.bands import RADAR, Band
from tilestream.reading.combined import OptionalBands, Stack, aligned
from tilestream.reading.empty_bands import empty_bands
from tilestream.reading.files.rasters import open_file
from tilestream.reading.options import Reading
from tilestream.reading.products import boa_offset
from tilestream.reading.products.clouds import clear_in
from tilestream.reading.products.product import Member, Product, Quality
from tilestream.reading.products.saturation import Unsaturated
from tilestream.reading.scene import Scene
from tilestream.tiling.raster import Access, Block, Layout, Raster
from tilestream.tiling.window import Shape, Window

Opened = Scene | TilestreamError
"""A file that cannot be used stops only the steps that read it."""


def open_product(product: Product, reading: Reading) -> Scene:
    opener = cache(partial(_open, reading=reading, swath=bool(product.place)))
    product = _as_found(product, opener(product.members[0].path, product.members[0].band.nodata))
    members = [each for one in product.members for each in _all_bands(product, one, opener(one.path, one.band.nodata))]
    files = [opener(one.path, one.band.nodata) for one in members]
    checked = boa_offset.checked(members, [file.raster if isinstance(file, Scene) else None for file in files])
    parts = [_band(product, one, file, reading) for one, file in zip(checked, files, strict=True)]
    scenes = [part for part in parts if isinstance(part, Scene)]
    if not scenes:
        raise next(part for part in parts if isinstance(part, TilestreamError))
    grid, quality = _grid(scenes), product.quality
    flags = quality and _open(quality.path, None, Reading())
    marks = _marks(quality, flags, grid, reading) if quality and flags else None
    if product.dark_zeros and reading.nodata is None:
        parts = [_with_dark_zeros(part, scenes, marks) for part in parts]
    if reading.nodata is None:
        parts = [_unsaturated(part, one, opener) for part, one in zip(parts, members, strict=True)]
    bands = [part.bands[0] if isinstance(part, Scene) else one.band for part, one in zip(parts, members, strict=True)]
    if quality and isinstance(flags, Scene) and len(flags.bands) == 1:
        parts.append(flags)
        bands.append(replace(flags.bands[0], name=quality.name, role=None, apart=True))
    rasters = [_onto(part, grid) for part in parts]
    origins = (origin for one in (*scenes, flags) if isinstance(one, Scene) for origin in one.origins)
    scene = Scene(
        product.name,
        Stack(rasters) if len(rasters) > 1 else rasters[0],
        grid,
        tuple(bands),
        (*dict.fromkeys(origins), *product.metadata),
        f"{product.kind} product ({scenes[0].form})",
        tuple(dict.fromkeys(mask for one in scenes for mask in one.masks)),
        clear=_onto(marks, grid) if marks else None,
        crs_from=scenes[0].crs_from,
    )
    if reading.mask_clouds:
        if not quality or not scene.clear:
            known = "QA_PIXEL, BQA, SCL, MSK_CLASSI_B00, Fmask or udm2"
            raise TilestreamError(f"--mask-clouds needs a quality band ({known}), and {scene.name} has none.")
        scene = scene.where(scene.clear, f"clouds in {quality.name}")
    return product.place(scene) if product.place else scene


def _open(path: str, fill: float | None, reading: Reading, swath: bool = False) -> Opened:
    try:
        return open_file(path, reading, fill, swath=swath)
    except TilestreamError as error:
        return error


def _as_found(product: Product, file: Opened) -> Product:
    """A file that has kept a product's name may have lost or gained bands."""
    if not product.band_count or isinstance(file, TilestreamError) or len(file.bands) == product.band_count:
        return product
    first = product.members[0]
    band = replace(first.band, name="band", role=None, role_from="")
    if len({one.band.scale for one in product.members}) > 1:
        band = replace(band, scale=1.0, scale_from="", quantity="")
    guess(
        f"{file.name} has {len(file.bands)} bands where its name implies {product.band_count}, so only its own "
        "descriptions name them. Settle it with --band-names."
    )
    return replace(product, members=[replace(first, band=band)])


def _unsaturated(part: Opened, member: Member, opener: Callable[[str, float | None], Opened]) -> Opened:
    if isinstance(part, TilestreamError) or not member.saturates or part.raster.dtype.kind != "u":
        return part
    path, bit = member.saturation or (None, 0)
    flags = opener(path, None) if path else None
    usable = isinstance(flags, Scene) and flags.raster.dtype.kind in "iu"
    marks = OptionalBands(_onto(flags, part.grid)) if flags and usable else None
    return replace(part, raster=Unsaturated(part.raster, part.bands[0].nodata or 0, marks, bit))


def _all_bands(product: Product, member: Member, file: Opened) -> list[Member]:
    """Expand a member with no known role into all the bands of its file."""
    alone = sum(one.path == member.path for one in product.members) == 1
    if isinstance(file, TilestreamError) or len(file.bands) == 1 or member.band.role or not alone:
        return [member]
    names = [own.name or f"{member.band.name}_{number}" for number, own in enumerate(file.bands, 1)]
    return [
        replace(member, position=n, band=replace(member.band, name=names[n], role=own.role, role_from=own.role_from))
        for n, own in enumerate(file.bands)
    ]


def _band(product: Product, member: Member, file: Opened, reading: Reading) -> Opened:
    if isinstance(file, TilestreamError):
        return file
    if member.position >= len(file.bands):
        return TilestreamError(f"{file.name} lacks the band {member.band.name} that {product.name} lists in it.")
    own, band, floats = file.bands[member.position], member.band, file.raster.dtype.kind == "f"
    band, caveat = replace(band, nodata=own.nodata, nodata_from=own.nodata_from or band.nodata_from), member.caveat
    if own.scaled and not member.binding and (floats or not member.calibrated):
        caveat = (
            "has files that state a scale and no offset, which is believed" if band.offset and not own.offset else ""
        )
        band = replace(band, scale=own.scale, offset=own.offset, scale_from=own.scale_from)
    elif floats and band.scaled and not member.binding:
        caveat = "holds floats, which are taken to have their scale and offset applied" if band.offset else ""
        band = replace(band, scale=1.0, offset=0.0, scale_from="", quantity="")
    band = replace(band, quantity=own.quantity) if own.quantity and band.role in RADAR else band
    if caveat and reading.band_offset is None:
        guess(f"{product.name} {caveat}. Settle it with --band-scale and --band-offset.")
    return replace(file, raster=file.raster.pick([member.position]), bands=(band,), palette=None)


def _grid(scenes: Sequence[Scene]) -> Grid:
    """The finest grid of the main bands. If there are several, the one that most of them share."""
    uses = Counter((scene.grid.shape, scene.grid.transform) for scene in scenes)

    def rank(scene: Scene) -> tuple[float, ...]:
        grid = scene.grid
        return (
            not grid.placed,
            scene.bands[0].apart,
            float(f"{grid.resolution[0]:.2g}"),
            -uses[grid.shape, grid.transform],
        )

    return min(scenes, key=rank).grid


def _onto(part: Opened, grid: Grid) -> Raster:
    if isinstance(part, TilestreamError):
        return _Unreadable(grid.shape, part.message)
    if part.grid.shape == grid.shape and not (part.grid.placed and grid.placed):
        return part.raster
    if not (part.grid.placed and grid.placed and grid.covers(part.grid.bounds, part.grid.crs)):
        return _Unreadable(
            grid.shape, f"{part.name} does not lie on its product: it is {part.grid}; the rest is {grid}."
        )
    return aligned(part.raster, part.grid, grid)


def _marks(quality: Quality, flags: Opened, grid: Grid, reading: Reading) -> Scene | None:
    """The cloud mask. An unreadable one is an error only with --mask-clouds."""
    if isinstance(placed := _onto(flags, grid), _Unreadable):
        if reading.mask_clouds:
            raise TilestreamError(f"--mask-clouds needs {quality.name}. {placed.cause}")
        guess(f"{placed.cause} Until that file is replaced, no cloud is known.")
        return None
    assert isinstance(flags, Scene)
    return replace(flags, raster=clear_in(flags.raster, quality.decode), bands=(Band(),))


class _Unreadable(Raster):
    def __init__(self, shape: Shape, cause: str) -> None:
        # Marked as slow, so that the report does not read it.
        super().__init__(shape, 1, np.uint8, Layout(0, access=Access.SLOW))
        self.cause = cause

    def read(self, window: Window) -> Block:
        raise TilestreamError(f"{self.cause} Replace that file, or choose other bands.")


def _with_dark_zeros(part: Opened, scenes: Sequence[Scene], marks: Scene | None) -> Opened:
    if isinstance(part, TilestreamError) or part.bands[0].nodata != 0 or part.bands[0].apart or part.masks:
        return part
    others = [one for one in scenes if one is not part and not one.bands[0].apart]
    others.sort(key=lambda one: (one.grid.shape != part.grid.shape, one.bands[0].role not in ("green", "red")))
    references = [OptionalBands(_onto(one, part.grid)) for one in others[:2]]
    seen = OptionalBands(_onto(marks, part.grid)) if marks else None
    return replace(part, raster=_DarkZeros(part.raster, references, seen)) if references else part


class _DarkZeros(Raster):
    """A band whose zeros are valid where another band has data, unless the quality band marks them as fill."""

    def __init__(self, band: Raster, references: Sequence[Raster], seen: Raster | None) -> None:
        more = max(one.layout.pixel_bytes for one in (*references, seen) if one)
        super().__init__(band.shape, 1, band.dtype, band.layout.plus(more + 2))
        self.band, self.references, self.seen = band, references, seen

    def read(self, window: Window) -> Block:
        block = self.band.read(window)
        if block.valid.all():
            return block
        zeros = block.values[0] == 0
        if self.seen:
            zeros &= self.seen.read(window).valid
        valid = block.valid.copy()
        for reference in self.references:
            if (zeros & ~valid).any():
                valid |= zeros & reference.read(window).valid
        return block if np.array_equal(valid, block.valid) or self._blank else block._replace(valid=valid)

    @cached_property
    def _blank(self) -> bool:
        """Whether the file is all zeros, which then are nodata and not dark ground."""
        return 0 in empty_bands(Stack([self.band, *self.references]))

    def parts(self, window: Window) -> Iterable[tuple[Raster, Window]]:
        yield self.band, window  # The others are read only for a window with zeros.
