"""The class of each vector feature, from a field of codes or of text."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from tilestream.errors import TilestreamError, listing, suggestion
from tilestream.messages.guesses import guess
from tilestream.reading.vectors.features import Features

_CODE = re.compile(r"-?[0-9]{1,15}(\.0*)?")


def name_key(name: str) -> str:
    """Names that differ only in case or spacing are one name."""
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


def field_names(features: Features) -> list[str]:
    return next((batch.fields.column_names for batch in features.listed()), [])


def read_field(features: Features, field: str) -> tuple[np.ndarray, list[Any]]:
    """The features' rising numbers and their values. Text is trimmed, and whatever is blank is None."""
    known = field_names(features)
    field = field if field in known else {name_key(name): name for name in known}.get(name_key(field), field)
    if field not in known:
        advice = suggestion(field, known) if known else "It has no fields."
        raise TilestreamError(f"{features.name} has no field called '{field}'. {advice}")
    rows = sorted(
        (number, _trimmed(value))
        for batch in features.listed()
        for number, value in zip(batch.numbers.tolist(), batch.fields[field].to_pylist(), strict=True)
    )
    return np.array([number for number, _ in rows], np.int64), [value for _, value in rows]


def _trimmed(value: Any) -> Any:
    if isinstance(value, int | float):
        return value if np.isfinite(value) else None
    return None if value is None else " ".join(str(value).split()) or None


class FeatureClasses(NamedTuple):
    numbers: np.ndarray
    """Of all the features, rising."""
    codes: np.ndarray
    """As floats, with NaN for a feature that has no class."""
    names: dict[int, str]
    """Of the codes that stand for text."""

    @classmethod
    def read(cls, features: Features, field: str, known: Mapping[int, str], free: int) -> FeatureClasses:
        """Text takes the code of the same name in `known`. Other text is numbered alphabetically from `free`."""
        numbers, values = read_field(features, field)
        given = [value for value in dict.fromkeys(values) if value is not None]
        if not given:
            raise TilestreamError(f"The field {field} of {features.name} is empty in every feature.")
        by_name = {name_key(name): code for code, name in reversed(list(known.items()))}
        texts = [value for value in given if isinstance(value, str)]
        if all(_CODE.fullmatch(text) and name_key(text) not in by_name for text in texts):
            codes, names = {value: float(value) for value in given}, {}
            if any(code % 1 for code in codes.values()):
                raise TilestreamError(f"The field {field} holds fractions, and classes are whole numbers.")
        else:
            for code, key in enumerate(sorted(set(map(name_key, texts)) - set(by_name)), free):
                by_name[key] = code
            codes = {text: by_name[name_key(text)] for text in texts}
            names = {by_name[name_key(text)]: text for text in reversed(texts)}
            if respelt := [f"'{text}'" for text in texts if text not in names.values()]:
                guess(f"In {features.name}, names that differ only in case are taken as one class: {listing(respelt)}.")
        return cls(numbers, np.array([codes.get(value, np.nan) for value in values], float), names)

    def of(self, numbers: np.ndarray) -> np.ndarray:
        return self.codes[np.searchsorted(self.numbers, numbers)]
