"""The legend of a label map: class names and colours."""

from typing import Literal

import numpy as np
from pydantic import BaseModel


class Legend(BaseModel, frozen=True, defer_build=True):
    """Plain data, so that a step can keep in its model the legend of the map that it read."""

    kind: Literal["classes", "mask", "ids"] = "classes"
    names: dict[int, str] = {}
    colours: dict[int, str] = {}
    """As "#rrggbb"."""
    chosen: bool = False
    """Whether the user gave the names. Tables then get a column for them."""

    def names_of(self, labels: np.ndarray) -> np.ndarray:
        found, places = np.unique(labels, return_inverse=True)
        return np.array([self.names.get(label, str(label)) for label in found.tolist()], object)[places]
