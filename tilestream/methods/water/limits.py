"""Every number of the optical rule, with its source. Levels are reflectances, and the others are ratios or lengths.

"Chosen" means on the labelled chips and series that docs/water.md lists, where the held-out scores are too.
"""

from typing import NamedTuple


class Limits(NamedTuple):
    margin: float = 1.28
    """Green over infrared in clear water. It is an MNDWI of 0.124: the first test of USGS's DSWE."""
    leafy: float = 2
    """Near infrared over visible light in plants. It is an NDVI of 1/3."""
    absorbed: float = 0.55
    """Near infrared over green, below which only water lies. Snow has more, even in shadow. Chosen."""
    haze: float = 0.6
    """The light that air scatters in green over that in blue: (490 / 560) ** 4, by Rayleigh's law."""
    shaded: float = 4
    """Near infrared over haze-free green in shaded plants. Chosen."""
    grey: float = 0.9
    """Blue over red in snow, foam and cloud. Sand and silt have less. Chosen."""
    icy: float = 3
    """Near over short-wave infrared in snow and foam. Chosen."""
    contrast: float = 0.7
    """A shore's or a channel's infrared over that of the land beside it. Chosen."""
    even: float = 0.2
    """The range of brightness in a square of open water, over that brightness. Chosen."""
    black: float = 0.05
    """The near infrared of peaty water, whose green is too faint for an index. Chosen."""
    bright: float = 0.1
    """Sand, foam and thin cloud have more green, and shaded snow more near infrared. Chosen."""
    white: float = 0.2
    """Snow and foam have more green and near infrared. Cloud and dry ground have more short-wave infrared. Chosen."""
    cloud: float = 0.3
    """The green of thick cloud. Towns have less. Chosen."""
    channel: float = 0.15
    """The short-wave infrared of a pixel that holds a channel. Chosen."""
    sure_share: float = 0.06
    """The share of a body of water that must be sure. A maze of shadows with one dark corner has less. Chosen."""
    shadow_metres: float = 25
    """The width of a tree's or a house's shadow."""
    broad_metres: float = 100
    """Wider than most roofs. Surf is up to twice as wide, and lies within twice this of open water."""
    fine_metres: float = 7
    """With smaller pixels a shadow fills many, and only its texture tells it from water."""


LIMITS = Limits()
