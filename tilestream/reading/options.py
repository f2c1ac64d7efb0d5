"""The options that say how a source is read."""

import os
import re
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

from pydantic import AllowInfNan, BeforeValidator, Field, WrapValidator, model_validator

from tilestream.errors import TilestreamError, listing
from tilestream.options.parameters import CommaSeparated, Parameters, Several
from tilestream.reading.compositing import Reduction
from tilestream.reading.resampling import Resampling


def _as_text(value: Any) -> Any:
    return value if value is None else str(value)


def _as_sizes(value: Any) -> tuple[str, ...]:
    sizes = [str(one).strip().lower() for one in (value if isinstance(value, list | tuple) else str(value).split(","))]
    numbers = [re.fullmatch(r"((?:\d+\.?\d*|\.\d+)(?:e-?\d{1,2})?) ?(k?m)?", size) for size in sizes]
    if len(sizes) not in (1, 2) or not all(number and float(number[1]) for number in numbers):
        raise ValueError(f"should be a size above 0 such as 10, 0.001 or 30m, or two such as 10,20, not {value!r:.60}")
    return tuple(sizes)


class InMemory(str):
    """An object that is given in place of a path. As text, in a record, it is its type and a digest of its content."""

    value: Any


def _path_or_object(value: Any, as_text: Callable[[Any], str]) -> str:
    if isinstance(value, InMemory):
        return value
    if isinstance(value, str | os.PathLike | int | float):
        return as_text(os.fspath(value) if isinstance(value, os.PathLike) else value)
    from dask.base import tokenize

    content = (value.to_wkb().to_csv(), str(value.crs)) if hasattr(value, "total_bounds") else value
    held = InMemory(f"<{type(value).__name__} {tokenize(content)[:16]}>")
    held.value = value
    return held


if TYPE_CHECKING:
    Mask = Any
else:
    Mask = Annotated[str, WrapValidator(_path_or_object)]
    """A raster or vector file, a DataArray, an array, a GeoDataFrame or a shapely geometry."""


class BandChoice(Parameters):
    heading: ClassVar = "Input"

    band: int | str | None = Field(
        default=None,
        description="The band to use: a number from 1, a name such as nir, grey, an index (ndwi, mndwi, ndvi, or "
        "nd(A,B) for the normalised difference of two bands), or an expression such as nir/red.",
    )
    bands: Annotated[tuple[int | str, ...], CommaSeparated, Field(min_length=1)] | None = Field(
        default=None, description="The bands to use, by number or name, such as 3,2,1."
    )

    @model_validator(mode="after")
    def _one_choice_of_bands(self) -> Self:
        if self.band is not None and self.bands is not None:
            raise ValueError("Give band or bands, not both")
        return self


class Reading(Parameters):
    heading: ClassVar = "Input"

    nodata: Literal["none"] | int | Annotated[float, AllowInfNan()] | None = Field(
        default=None, description="The value that marks missing pixels, in place of the file's own; none for no value."
    )
    band_names: Annotated[tuple[str, ...], CommaSeparated] | None = Field(
        default=None, description="A name for each band, such as blue,green,red,nir."
    )
    band_scale: Several[float] | None = Field(
        default=None,
        description="The scale factor for stored values, in place of the file's own: one, or one for each band.",
    )
    band_offset: Several[float] | None = Field(
        default=None, description="The offset added after scaling, such as -0.1 for Sentinel-2's BOA offset of 1,000."
    )
    bbox: Annotated[tuple[float, ...], CommaSeparated, Field(min_length=4, max_length=4)] | None = Field(
        default=None, description="Crop to WEST,SOUTH,EAST,NORTH, in the scene's CRS (as pixels if it has none)."
    )
    bbox_crs: Annotated[str | None, BeforeValidator(_as_text)] = Field(
        default=None, description="The CRS of the box, such as EPSG:4326, where it is not the scene's."
    )
    mask: Mask | None = Field(
        default=None, description="Use only pixels inside a vector's features, or where a raster is not 0 or nodata."
    )
    mask_clouds: bool = Field(
        default=False, description="Mask out clouds and cloud shadows, using the product's quality band."
    )
    variable: Annotated[tuple[str, ...], CommaSeparated] | None = Field(
        default=None, description="The variable of a NetCDF, HDF5 or Zarr file. Several become bands."
    )
    time: Annotated[str | None, BeforeValidator(_as_text)] = Field(
        default=None,
        description="A date, or a range such as 2024-06/2024-08, to which scenes are limited. On a time axis also a "
        "step's number from 1, or all, which makes each step a band.",
    )
    composite: Reduction | None = Field(
        default=None, description="Make one scene of many dates: each pixel from those of them that are clear there."
    )
    match: bool = Field(
        default=False, description="Put a mosaic's parts, and calc's other scenes, on the brightness of the first."
    )
    crs: Annotated[str | None, BeforeValidator(_as_text)] = Field(
        default=None, description="The CRS to work in, such as EPSG:3035. By default that of the first scene."
    )
    resolution: Annotated[tuple[str, ...], BeforeValidator(_as_sizes)] | None = Field(
        default=None,
        description="The pixel's size, or X,Y: in the CRS's own unit, or in metres as in 30m. By default the finest.",
    )
    like: Mask | None = Field(default=None, description="A raster whose grid to work on: its CRS, pixels and extent.")
    resampling: Resampling = Field(
        default="nearest", description="How pixels are brought onto another grid. Classes take nearest or mode."
    )
    crop: bool = Field(default=False, description="Cut the scene to the box round its mask.")

    @model_validator(mode="after")
    def _names_one_grid(self) -> Self:
        if self.like is not None and (self.crs or self.resolution):
            raise ValueError("--like gives the whole grid. Leave out --crs and --resolution")
        if self.crop and self.mask is None:
            raise ValueError("--crop cuts the scene to its mask. Give --mask, or else --bbox")
        return self

    def fills(self, *tagged: float | None) -> tuple[float, ...]:
        """A band's nodata values: the user's, or else those in its file."""
        if self.nodata is None:
            return tuple(dict.fromkeys(value for value in tagged if value is not None))
        return () if self.nodata == "none" else (self.nodata,)

    def variables(self, known: Sequence[str], name: str) -> list[str]:
        """The variables of a container that the user chose, or the only one."""
        wanted = list(self.variable or (known if len(known) == 1 else []))
        missing = [word for word in wanted if word not in known]
        if missing or not wanted:
            lack = f"has no variable '{missing[0]}'" if wanted else "has several variables"
            raise TilestreamError(f"{name} {lack}. Choose with --variable: {listing(known, 40)}.")
        return wanted
