"""The bands that a model was fitted on, and whether another scene has the same."""

from __future__ import annotations

from collections.abc import Sequence

from pydantic import BaseModel

from tilestream.errors import TilestreamError, listing, warn
from tilestream.reading.bands import Band, code
from tilestream.reading.scene import Scene

_UNSCALED = (1, 0)


class KnownBand(BaseModel, frozen=True, allow_inf_nan=False):
    name: str
    role: str | None
    calibration: tuple[float, float]
    """The scale and offset that the file declared."""

    @staticmethod
    def of(band: Band) -> KnownBand:
        return KnownBand(name=band.name, role=band.role, calibration=(band.scale, band.offset))

    def differs_from(self, band: Band, others: Sequence[KnownBand]) -> bool:
        """Names often come from files, and so prove a difference only where they are a sensor's, or out of order."""
        if self.role and band.role:
            return self.role != band.role
        if code(self.name) and code(band.name):
            return code(self.name) != code(band.name)
        numbered = band.name.startswith("band ")
        return bool(band.name) and not numbered and band.name != self.name and band.name in [one.name for one in others]

    def calibration_for(self, band: Band) -> tuple[float, float]:
        """The band's own if both declare one. Otherwise its stored values are taken to mean what the model's did."""
        own = band.scale, band.offset
        if (own == _UNSCALED) != (self.calibration == _UNSCALED):
            warn("Only one of the scene and the model's scene declares a scale or offset, so stored values are used.")
            return self.calibration
        return own


def require_same_bands(fitted: Sequence[KnownBand], scene: Scene) -> None:
    pairs = zip(fitted, scene.bands, strict=False)
    if len(scene.bands) != len(fitted) or any(own.differs_from(band, fitted) for own, band in pairs):
        raise TilestreamError(
            f"The model was fitted on {_described(fitted)}, and {scene.name} gives {_described(scene.bands)}. "
            "Choose the same ones, in that order, with --bands."
        )


def _described(bands: Sequence[Band | KnownBand]) -> str:
    names = [band.role or band.name for band in bands]
    return f"{len(bands)} band{'s' * (len(bands) > 1)}" + (f" ({listing(names)})" if all(names) else "")
