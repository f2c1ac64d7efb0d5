"""Iterating over the dates of a time series."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from tilestream.errors import TilestreamError
from tilestream.geo.labels import Labels
from tilestream.reading.options import InMemory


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
