"""The colours of each kind of array, the same in the page, in plots and in exported files."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from tilestream.reading.legend import Legend
from tilestream.storage.chunks import Layer

_RAMP = np.array([(48, 18, 92), (55, 84, 150), (33, 145, 140), (110, 204, 90), (253, 231, 60)])
DISTINCT = np.array(
    [
        *[(31, 119, 200), (255, 140, 20), (40, 170, 70), (225, 45, 50), (150, 100, 215), (250, 220, 40)],
        *[(30, 200, 215), (240, 110, 200), (150, 90, 55), (175, 225, 90), (20, 60, 130), (255, 190, 150)],
        *[(0, 105, 85), (140, 20, 70), (170, 200, 255), (135, 130, 20), (215, 180, 245), (150, 240, 200)],
    ]
)
WATER, YELLOW, PINK = (20, 130, 255), (255, 215, 0), (255, 30, 110)
BRIGHT = DISTINCT[[1, 3, 5, 6, 7, 9]]
"""The distinct colours that stand out on imagery even as specks."""
UNASSIGNED = (128, 128, 128)


def ramp(shares: np.ndarray) -> np.ndarray:
    """From dark violet at 0 to yellow at 1."""
    stops = np.linspace(0, 1, len(_RAMP))
    return np.stack([np.interp(shares, stops, channel) for channel in _RAMP.T], axis=-1).astype(np.uint8)


def distinct(labels: np.ndarray) -> np.ndarray:
    """A colour for each id from 1. When they run out they repeat, darker and then paler."""
    turn, place = np.divmod(labels.astype(np.int64) - 1, len(DISTINCT))
    gain, lift = np.array([1, 0.55, 0.5, 0.7])[turn % 4], np.array([0, 0, 120, 35])[turn % 4]
    colours = DISTINCT[place] * gain[..., None] + lift[..., None]
    return np.where(labels[..., None] == 0, UNASSIGNED, colours).astype(np.uint8)


def cycling(*colours: ArrayLike) -> Callable[[np.ndarray], np.ndarray]:
    """Give the labels these colours, repeating them in a cycle."""
    return lambda labels: np.array(colours, np.uint8)[(labels % len(colours)).astype(np.int32)]


def _as_listed(colours: Mapping[int, str], labels: np.ndarray) -> np.ndarray:
    painted = distinct(labels)
    if colours:
        listed = np.array(sorted(colours))
        table = np.array([list(bytes.fromhex(colours[label][1:])) for label in listed.tolist()], np.uint8)
        places = np.searchsorted(listed, labels).clip(max=len(listed) - 1)
        painted = np.where((listed[places] == labels)[..., None], table[places], painted)
    return painted


@dataclass(frozen=True)
class Style:
    """How an array is shown."""

    paint: Callable[[np.ndarray], np.ndarray] = distinct
    """From labels to red, green and blue."""
    names: Sequence[str] | Mapping[int, str] = ()
    """The name of each label from 0, or by label. All ids count as 1."""
    opacity: int = 55
    thin: bool = False
    """Whether it shows thin lines, which a thumbnail must strengthen."""
    outlined: bool = False
    """Whether its ids fill the scene, so that a picture over the imagery shows only their borders."""
    chosen: bool = False
    """Whether the user gave the names."""

    @classmethod
    def of(cls, legend: Legend | None) -> Style:
        return cls(partial(_as_listed, legend.colours), legend.names, chosen=legend.chosen) if legend else cls()

    def legend(self, layer: Layer) -> Legend | None:
        """The names and colours of the labels that have a name, for the steps and files that take them over."""
        if layer.kind in ("values", "ids"):
            return Legend(kind="ids") if layer.kind == "ids" else None
        names = dict(self.names if isinstance(self.names, Mapping) else enumerate(self.names))
        colours = dict(zip(names, map(css, self.paint(np.array(list(names), np.int64))), strict=True))
        if layer.kind == "mask" and 0 in colours:
            colours[0] = css(np.array(UNASSIGNED))
        return Legend(kind=layer.kind, names=names, colours=colours, chosen=self.chosen)

    def name(self, label: int) -> str:
        if isinstance(self.names, Mapping):
            return self.names.get(label, str(label))
        return self.names[label] if 0 <= label < len(self.names) else str(label)

    def colours(self, labels: np.ndarray, layer: Layer) -> np.ndarray:
        """Red, green, blue and alpha for each label. Nodata and the background are transparent."""
        rgba = np.full((*labels.shape, 4), 255, np.uint8)
        rgba[..., :3] = self.paint(labels)
        clear = labels == layer.nodata
        rgba[clear if layer.kind == "classes" else clear | (labels == 0)] = 0
        return rgba


def css(colour: np.ndarray) -> str:
    return "#" + bytes(np.asarray(colour, np.uint8)[:3]).hex()


def stretch(values: np.ndarray, valid: np.ndarray) -> tuple[float, float]:
    """The values to show as black and white."""
    known = np.compress(valid.reshape(-1), values.reshape(-1, valid.size), axis=1)
    if not known.size:
        return 0, 1
    low, high = np.percentile(known.reshape(-1)[:: known.size // 100_000 + 1].astype(float), [0.5, 99.5])
    return float(low), float(high if high > low else low + 1)


def brightness(values: np.ndarray, limits: tuple[float, float], gamma: float = 1) -> np.ndarray:
    with np.errstate(all="ignore"):
        shares = np.nan_to_num((values.astype(np.float32) - limits[0]) / np.float32(limits[1] - limits[0]))
    return (np.linspace(0, 1, 1024) ** gamma * 255).astype(np.uint8)[(shares.clip(0, 1) * 1023).astype(np.int16)]
