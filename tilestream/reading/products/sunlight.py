"""From radiance to reflectance at the top of the atmosphere: ρ = π L d² / (E sin θ)."""

import math
from datetime import date


def to_reflectance(irradiance: float, elevation: float, sun_distance: float) -> float:
    """The factor, for the band's solar irradiance E in W/m²/µm, an elevation θ in degrees and a distance d in AU."""
    return math.pi * sun_distance**2 / irradiance * for_elevation(elevation)


def for_elevation(degrees: float) -> float:
    """The correction for the sun's elevation. There is none at night."""
    return 1 / math.sin(math.radians(degrees)) if degrees > 0 else 1.0


def distance(day: str) -> float:
    """From the Earth to the sun in AU, on an ISO date. The orbit's eccentricity is 0.0167, and 4 January is nearest."""
    return 1 - 0.01672 * math.cos(math.tau * (date.fromisoformat(day[:10]).timetuple().tm_yday - 4) / 365.256)
