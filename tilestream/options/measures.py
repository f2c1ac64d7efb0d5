"""Lengths and areas, which may be given in pixels or on the ground."""

import math
import re
from collections.abc import Callable
from decimal import Decimal
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias, TypeVar

from pydantic import PlainSerializer, PlainValidator, WrapSerializer

_MEASURE = re.compile(r"\s*(\d{1,15}(?:\.\d*)?|\.\d+)\s*(px|ha|k?m(?:\^?2|²)?|)\s*", re.I)
_METRES = {"m": ("m", 1), "km": ("m", 10**3), "m2": ("m2", 1), "ha": ("m2", 10**4), "km2": ("m2", 10**6)}


class Measure(str):
    """A number with its unit, such as "50m", "400m2" or "5px". Converting it needs a scene's pixel size."""

    def converted(self, key: str, whole: bool, pixels_in: Callable[[float], float], metres: bool) -> float:
        """In pixels, or in metres if `metres`. `pixels_in` converts square metres to pixels.

        If it must be `whole`, a limit keeps its meaning: min_ is rounded up, max_ down, and all else to the nearest.
        """
        number, unit = float(self.rstrip("px") if self.endswith("px") else self.partition("m")[0]), self[-2:]
        if unit == "px":
            return number / math.sqrt(pixels_in(1))
        per_unit = pixels_in(1) if unit == "m2" else math.sqrt(pixels_in(1))
        # Rounding stops floating-point error from turning an exact number of pixels into slightly fewer.
        value = number if metres else round(number * per_unit, 6)
        if not whole:
            return value
        return {"min_": math.ceil(value), "max_": math.floor(value)}.get(key[:4], max(round(value), int(value > 0)))


def _split(value: Any) -> tuple[str, Any]:
    """The unit, which is "px", "m", "m2" or none, and the number in it."""
    if not (match := _MEASURE.fullmatch(str(value))):
        return "", value
    unit = match[2].lower().replace("^", "").replace("²", "2")
    unit, factor = _METRES.get(unit, (unit, 1))
    return unit, f"{Decimal(match[1]) * factor:f}"


def _area(value: Any) -> int | Measure:
    unit, number = _split(value)
    if unit == "m2":
        return Measure(f"{number}m2")
    if unit != "m" and _MEASURE.fullmatch(str(value)) and float(number).is_integer():
        return int(float(number))
    raise ValueError(f"{value!r:.60} is not an area. Write whole pixels like 40, or an area like 400m2, 2ha or 1km2")


def length(value: Any, bare: str, check: Callable[[Any], Any]) -> Any:
    """Parse a length. `bare` is the unit of a number without one, and `check` validates such a number."""
    unit, number = _split(value) if isinstance(value, str) else ("", value)
    if unit == "m2" or (isinstance(value, str) and not unit and re.search(r"[a-df-z]", value, re.I)):
        raise ValueError(f"{value!r:.60} is not a length. Write it like 50m, 2km or 5px")
    return Measure(f"{number}{unit}") if unit == "m" or unit not in ("", bare) else check(number)


def _as_written(value: Any, plain: Callable[[Any], Any] = lambda value: value) -> Any:
    return str(value) if isinstance(value, Measure) else plain(value)


def _serialiser() -> WrapSerializer:
    return WrapSerializer(lambda value, plain: _as_written(value, plain))


BARE_UNITS = {"px": _serialiser(), "m": _serialiser()}
"""Annotations that mark a field as a length, keyed by the unit of a bare number."""
AREA = PlainValidator(_area)

_Number = TypeVar("_Number")
if TYPE_CHECKING:  # A step works on the copy that `in_pixels` gives, and so sees numbers.
    Area: TypeAlias = int | Any
    Length: TypeAlias = _Number | Any
    GroundLength: TypeAlias = _Number | Any
else:
    Area = Annotated[int | str, AREA, PlainSerializer(lambda value: _as_written(value))]
    """A number of pixels, or an area such as "400m2", "2ha" or "1km2"."""
    Length = Annotated[_Number, BARE_UNITS["px"]]
    """A number of pixels, or a length such as "50m" or "5px"."""
    GroundLength = Annotated[_Number, BARE_UNITS["m"]]
    """Like `Length`, but a bare number is in metres."""
