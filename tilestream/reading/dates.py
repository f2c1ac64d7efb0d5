"""The dates of scenes, ranges of dates, and going through the dates of a cube."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import date, timedelta
from typing import Any, NamedTuple

from tilestream.errors import TilestreamError
from tilestream.geo.labels import Labels
from tilestream.reading.options import InMemory

_CALENDAR = re.compile(r"(?<!\d)((?:19[7-9]|20\d)\d)([-_.]?)(\d\d)\2(\d\d)(?=\d{4}(?:\d\d)?(?!\d)|(?!\d))")
_ORDINAL = re.compile(r"(?:(?<=\.A)|(?<=doy)|(?<=\.)(?=\d{7}T))((?:19|20)\d\d)(\d{3})(?!\d)")
"""A year and a day of it, as in the names of HLS and MODIS."""


def date_in(name: str) -> str:
    """The first date in a name, or none. Only one that begins with its year counts: 03-04-2024 could be either."""
    for match in _CALENDAR.finditer(name):
        with suppress(ValueError):
            return date(int(match[1]), int(match[3]), int(match[4])).isoformat()
    if (day := _ORDINAL.search(name)) and 1 <= int(day[2]) <= 366:
        return (date(int(day[1]), 1, 1) + timedelta(int(day[2]) - 1)).isoformat()
    return ""


def is_range(time: str | None) -> bool:
    return "/" in (time or "")


def is_within(day: str, time: str) -> bool:
    """Whether a day lies in a range such as 2024-06/2024-08, or in a year, a month or a day. Both ends count."""
    ends = [re.fullmatch(r"(\d{4}(?:-\d\d){0,2})(?:[T ].*)?|\.{0,2}", end.strip()) for end in time.split("/")]
    first, last = (end[1] or "" if end else "?" for end in (ends[0], ends[-1]))
    try:
        for end in (first, last):
            date.fromisoformat(end + "2000-01-01"[len(end) :])
    except ValueError:
        ends = []
    if len(ends) not in (1, 2) or first[: len(last)] > last:
        raise TilestreamError(
            f"--time '{time:.60}' is no date or range. Write it like 2024-06-30 or, the earlier first, 2024-06/2024-08."
        )
    return first <= day and day[: len(last)] <= last


class Date(NamedTuple):
    word: str
    """The time as text, to the second."""
    name: str
    """The shortest text that identifies it, safe for a file name."""
    options: dict[str, Any]
    """The options that read it."""


class SeveralTimes(TilestreamError):
    """The input is a time series, but one date is needed. Holds the time coordinate, and its values as text."""

    def __init__(self, message: str, times: Any = None, words: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.times, self.words = times, words

    def dates(self, options: Mapping[str, Any]) -> Iterator[Date]:
        """A mask that has the same axis, such as one of clouds, is taken date by date too."""
        dated, dim, mask = self.times.dtype.kind == "M", self.times.dims[0], options.get("mask")
        mask = mask.value if isinstance(mask, InMemory) else mask
        days, seconds = Counter(word[:10] for word in self.words), Counter(self.words)
        for number, word in enumerate(self.words):
            alone = seconds[word] == 1
            name = word[:10] if days[word[:10]] == 1 and word[4:5] == "-" else word.replace(":", "").replace(" ", "T")
            own = {"time": word if dated and alone else str(number + 1)}
            if dim in getattr(mask, "dims", ()):
                own["mask"] = self._on(mask, dim, number)
            yield Date(word, name if alone else f"{name}_{number + 1}", {**options, **own})

    def _on(self, mask: Any, dim: str, number: int) -> Any:
        if not mask[dim].variable.equals(self.times.variable):
            raise TilestreamError(f"--mask has other times than the scene. Give it the same {dim}, or none.")
        return mask.isel({dim: number})


def on_date(array: Any, labels: Labels | None) -> Any:
    """From an auxiliary array with a time axis, select the date of the scene that has these labels."""
    for name, (dims, time, _) in labels.coords.items() if labels else ():
        if not dims and name in getattr(array, "dims", ()) and (same := array[name].values == time).sum() == 1:
            array = array.isel({name: same.argmax()})
    return array
