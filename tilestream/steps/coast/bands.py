"""Choosing the band in which a coast shows best."""

from dataclasses import replace

from tilestream.errors import TilestreamError
from tilestream.reading.combined import Stack
from tilestream.reading.scene import INDICES, Scene
from tilestream.steps.shared.water.bands import WATER_INDICES, with_likely_roles

INFRARED = ("nir", "nir08", "swir1", "swir2")
POLARISATIONS = ("vh", "hv", "vv", "hh")
"""Wind brightens the sea least in a cross polarisation."""


def with_mndwi(chosen: Scene, scene: Scene) -> Scene:
    mndwi = scene.single("mndwi")
    return replace(chosen, raster=Stack([chosen.raster, mndwi.raster]), bands=chosen.bands + mndwi.bands)


def choose_bands(scene: Scene, automatic: bool) -> Scene:
    """The band that finds the water and, if that is NDWI and the threshold is `automatic`, MNDWI too.

    NDWI is the first choice because MNDWI takes snow for water. But only MNDWI shows surf and silt as water.
    """
    if automatic or not any(band.role for band in scene.bands):
        scene = with_likely_roles(scene)
    if indices := [scene.single(index) for index in WATER_INDICES if scene.has(index) or scene.has(*INDICES[index])]:
        return with_mndwi(indices[-1], scene) if automatic and len(indices) > 1 else indices[-1]
    if role := next(filter(scene.has, INFRARED + POLARISATIONS), None):
        return scene.single(role)
    if len(scene.bands) > 1 and not any(band.role for band in scene.bands):
        raise TilestreamError(
            f"{scene.name} does not say what its {len(scene.bands)} bands are. Name them, as in --band-names "
            "blue,green,red,nir, or choose an infrared one with --band."
        )
    return scene.single()
