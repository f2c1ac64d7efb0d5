"""An xarray array's metadata (nodata, scale, band names), checked against its pixels.

xarray keeps attributes through arithmetic and selection, so they may describe an earlier array. It drops `encoding` in
arithmetic, so an array that still has one is unchanged since it was read.
"""

import re
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from tilestream.messages.guesses import guess
from tilestream.reading.arrays.cubes import Cube
from tilestream.reading.arrays.dimensions import words_of
from tilestream.reading.bands import Band, named, role_of
from tilestream.reading.options import Reading
from tilestream.reading.validity import FLOAT_LIMIT
from tilestream.tiling.window import Window

FILLS = ("_FillValue", "missing_value", "nodata", "nodatavals", "fill_value")
_PATCH = 128


def numbers(value: Any) -> list[Any]:
    """The numbers in an attribute, which may be text. Integers stay exact."""
    if isinstance(value, str | bytes):
        found: list[Any] = []
        for word in re.split(r"[\s,]+", (value if isinstance(value, str) else value.decode("latin1")).strip("[] ")):
            with suppress(ValueError):
                found.append(int(word) if re.fullmatch(r"[-+]?\d+", word) else float(re.sub(r"(?<=[\d.])f$", "", word)))
        return found
    if isinstance(value, list | tuple) or type(value).__name__ == "Affine":
        return [number for one in value for number in numbers(one)]
    values = np.atleast_1d(value)
    return values.real.ravel().tolist() if values.dtype.kind in "iufc" else []


@dataclass(frozen=True)
class Attributes:
    """The metadata of an array with at most one dimension other than rows and columns."""

    array: xr.DataArray
    band_dim: Hashable | None
    stored: Cube
    """Its raw pixels."""

    def cube(self, reading: Reading) -> Cube:
        """The pixels in their true type, with their nodata values and valid range."""
        cube = replace(self.stored, recast=self._dtype)
        if reading.nodata is not None:
            return replace(cube, fills=reading.fills(), valid_range=None if reading.nodata == "none" else self._range())
        stale = 0 in self._fills and self._zero_is_data()
        fills = [fill for fill in self._fills if fill or not stale]
        return replace(cube, fills=reading.fills(*fills), valid_range=self._range())

    def bands(self, plain: tuple[Band, ...], reading: Reading) -> tuple[Band, ...]:
        stated = next((source for value, source in self._fills.items() if value == plain[0].nodata), "_FillValue")
        source = "" if plain[0].nodata is None else stated if reading.nodata is None else "--nodata"
        scales, offsets, scale_from = self._scaling
        bands = [
            replace(band, scale=scale, offset=offset, scale_from=scale_from, nodata_from=source)
            for band, scale, offset in zip(plain, scales, offsets, strict=True)
        ]
        called = named(bands, *self._names())
        if "common_name" not in self.array.coords or self.array["common_name"].size != len(called):
            return called
        roles = [role_of(word) for word in words_of(self.array["common_name"])]
        return tuple(
            replace(band, name=band.name or role, role=role, role_from="common_name") if role else band
            for band, role in zip(called, roles, strict=True)
        )

    @property
    def _as_read(self) -> bool:
        return bool({"source", "dtype", "rasterio_dtype"} & self.array.encoding.keys())

    @property
    def _count(self) -> int:
        return 1 if self.band_dim is None else self.array.sizes[self.band_dim]

    @cached_property
    def _sample(self) -> np.ndarray:
        """The first band's values in three patches along the diagonal, without the nodata that is stated."""
        shape = tuple(self.stored.data.shape[axis] for axis in self.stored.axes[-2:])
        corners = {tuple(max(length - _PATCH, 0) * part // 2 for length in shape) for part in range(3)}
        windows = [Window(r, c, r + _PATCH, c + _PATCH).overlap(Window.whole((shape[0], shape[1]))) for r, c in corners]
        values = np.concatenate([np.ma.compressed(self.stored.load([0], window)) for window in windows])
        values = values.astype(self._dtype).real.astype(float)
        return values[(abs(values) < FLOAT_LIMIT) & ~np.isin(values, list(self._fills))]

    @property
    def _whole(self) -> bool:
        return self._dtype.kind in "iub" or not (self._sample % 1).any()

    @cached_property
    def _limits(self) -> list[Any]:
        attrs = self.array.attrs
        if not self._as_read or {"scale_factor", "add_offset"} & self.array.encoding.keys():
            return []
        ends = [numbers(attrs.get(key))[:1] or [end] for key, end in (("valid_min", -np.inf), ("valid_max", np.inf))]
        limits = numbers(attrs.get("valid_range")) or ends[0] + ends[1]
        return limits if len(limits) == 2 and np.isfinite(np.array(limits, float)).any() else []

    @cached_property
    def _dtype(self) -> np.dtype:
        """Classic NetCDF has no unsigned types. It marks one by `_Unsigned` or, for bytes, by their valid range."""
        dtype, unsigned = self.stored.dtype, str(self.array.attrs.get("_Unsigned")).lower()
        low, high = self._limits or (-1, 0)
        if unsigned == "true" or (dtype == np.int8 and unsigned != "false" and low >= 0 and not low <= high <= 127):
            return np.dtype(dtype.str.replace("i", "u")) if unsigned == "true" or high <= 255 else dtype
        return np.dtype(dtype.str.replace("u", "i")) if unsigned == "false" else dtype

    def _recast(self, value: Any) -> Any:
        """An attribute's value as the pixels' true type has it."""
        dtype = self.stored.dtype
        if dtype.kind not in "iu" or not np.isfinite(float(value)) or value != int(value):
            return value
        limits = np.iinfo(dtype)
        value = limits.max if value == float(limits.max) else value  # A float cannot hold the largest int64.
        return np.array(value, dtype).astype(self._dtype).item() if limits.min <= value <= limits.max else value

    @cached_property
    def _fills(self) -> dict[Any, str]:
        """Each nodata value, with where it is stated."""
        if self._dtype.kind == "b":
            return {}
        stated = [(value, key) for key in FILLS for value in numbers(self.array.attrs.get(key))]
        if self._dtype.kind in "iu":
            stated += [(value, "raster:bands") for value in numbers([one.get("nodata") for one in self._stac_bands])]
        if self._dtype == self.stored.dtype:
            stated += self.array.encoding.get("unwritten", [])
        return {self._recast(value): key for value, key in stated if value is not None}

    def _zero_is_data(self) -> bool:
        """Whether a nodata value of 0 is left over from the bands that an index or a mask was computed from."""
        attrs, dtype = self.array.attrs, self._dtype
        stated = attrs.get("_FillValue", attrs.get("nodata"))
        retyped = stated.dtype != dtype if isinstance(stated, np.generic) else "_FillValue" not in attrs
        retyped = retyped and not (isinstance(stated, float) or (type(stated) is int and dtype.kind != "f"))
        if self._as_read or not (retyped or "AREA_OR_POINT" in attrs) or not self._sample.size:
            return False
        if role_of(str(self.array.name)) in ("ndwi", "mndwi", "ndvi"):
            return True
        low, high = self._sample.min(), self._sample.max()
        combined = self.array.name is None and self.band_dim is None and "band" not in self.array.coords
        signed = low < 0 and (isinstance(stated, np.unsignedinteger) or combined)
        if not (low == high == 1 or signed or (combined and not self._whole and (retyped or high <= 1))):
            return False
        guess(
            f"The nodata value 0 of {self.stored.name} seems to be left over from the bands that it was worked out "
            "from, so its zeros count as data. Settle it with --nodata 0 or --nodata none."
        )
        return True

    def _range(self) -> tuple[float, float] | None:
        if not self._limits:
            return None
        low, high = map(self._recast, self._limits)
        stated = [limit for limit in self._limits if abs(limit) != np.inf]
        if isinstance(stated[0], float) == (self._dtype.kind == "f"):
            return low, high
        # CF wants the range in the pixels' own type. One in another type may be in physical units, or be stale.
        (scale, *_), (offset, *_), _ = self._scaling
        low, high = sorted((limit - offset) / (scale or 1) for limit in self._limits)
        low, high = (np.ceil(low - 1e-3), np.floor(high + 1e-3)) if self._dtype.kind != "f" else (low, high)
        if 2 * ((low <= self._sample) & (self._sample <= high)).sum() >= self._sample.size:
            return low, high
        guess(
            f"The valid range of {self.stored.name} is of another type than its pixels and fits few, so it is ignored."
        )
        return None

    @cached_property
    def _stac_bands(self) -> list[dict[str, Any]]:
        """What stackstac keeps of each asset's raster:bands."""
        entries = self.array.coords["raster:bands"].values.ravel() if "raster:bands" in self.array.coords else []
        firsts = [one[0] if isinstance(one, list) and one else one for one in entries]
        return [one if isinstance(one, dict) else {} for one in firsts]

    @cached_property
    def _scaling(self) -> tuple[list[float], list[float], str]:
        scales, offsets = self._terms("scale_factor", "scale", 1.0), self._terms("add_offset", "offset", 0.0)
        # Fractions show that a scale has been applied already, by the user or by stackstac.
        if ({*scales}, {*offsets}) == ({1}, {0}) or not (self._as_read or self._whole):
            return [1.0] * self._count, [0.0] * self._count, ""
        return scales, offsets, "raster:bands" if self._stac_bands else "scale_factor and add_offset"

    def _terms(self, key: str, word: str, default: float) -> list[float]:
        attrs = self.array.attrs
        if key in self.array.coords:
            values = numbers(self.array.coords[key].values)
        elif self._stac_bands:
            values = [one.get(word, default) for one in self._stac_bands]
        else:
            values = numbers(attrs.get(f"{word}s", attrs.get(key)))
            values = self._by_band(values) if len(values) > 1 else values
        return values if len(values) == self._count else (values[:1] or [default]) * self._count

    def _by_band(self, values: list[Any]) -> list[Any]:
        """Of a file's values for each band, those of the bands that are left, in their present order."""
        dim = self.band_dim or "band"
        kept = numbers(self.array[dim].values) if dim in self.array.coords else []
        if kept and set(kept) <= set(range(1, len(values) + 1)):
            return [values[int(number) - 1] for number in kept]
        return values if len(values) == self._count and kept == sorted(kept) else []

    def _names(self) -> tuple[list[str], str]:
        array, dim = self.array, self.band_dim or "band"
        if self._count == 1 and role_of(str(array.name)):
            return [str(array.name)], "its name"
        if "band_name" in array.coords and array["band_name"].size == self._count:
            return words_of(array["band_name"]), "the coordinate band_name"
        if dim in array.coords and array[dim].dtype.kind in "USOMT":
            return words_of(array[dim]), f"the coordinate {dim}"
        names = array.attrs.get("long_name")
        if isinstance(names, str):
            names = [names] if self._as_read and role_of(names) else []
        names = self._by_band(list(names)) if isinstance(names, list | tuple) else []
        return [str(name or "") for name in names] or [""] * self._count, "long_name"
