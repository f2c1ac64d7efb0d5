"""A product's bands outside their product: among other files, or in a VRT, a stack or a Dataset."""

from collections.abc import Sequence
from dataclasses import replace

from tilestream.messages.guesses import guess
from tilestream.reading.bands import sensor_of
from tilestream.reading.options import Reading
from tilestream.reading.products import catalogue
from tilestream.reading.products.boa_offset import is_too_low
from tilestream.reading.products.clouds import clear_in
from tilestream.reading.products.product import Product
from tilestream.reading.products.stac_bands import QUALITY
from tilestream.reading.scene import Scene
from tilestream.storage.paths import is_remote, short_name


def single_bands(products: Sequence[Product]) -> dict[str, Product]:
    """Each file that holds bands, as a product of its own."""
    return {
        path: replace(
            product,
            name=short_name(path),
            members=[replace(one, band=replace(one.band, apart=False)) for one in product.members if one.path == path],
            quality=None,
        )
        for product in products
        for path in {one.path for one in product.members}
    }


def warn_of_lost_offset(scene: Scene, reading: Reading) -> None:
    """A stack of a product's files loses the product's offset, which makes indices wrong."""
    if reading.band_offset or scene.raster.dtype != "uint16" or any(band.scaled for band in scene.bands):
        return
    sources = [one for one in scene.origins if isinstance(one, str) and not is_remote(one)]
    bands = [one.band for product in catalogue.among(sources) for one in product.members if not one.band.apart]
    if offset := next((band for band in bands if band.offset), None):
        guess(
            f"{scene.name} is made of a product's files without their scale and offset, and is taken as it is. "
            f"For an index, give --band-scale {offset.scale:g} --band-offset {offset.offset:g}."
        )
    elif not bands and sensor_of([band.name for band in scene.bands]) == "MSI":
        roles = {band.role: scene.raster.pick([number]) for number, band in enumerate(scene.bands)}
        if not is_too_low(roles):
            guess(
                f"{scene.name} has Sentinel-2's bands and states no offset, so its values may be raised. Settle it "
                "with --band-offset 0 or, for values raised by 1,000 as they are since 2022, with --band-offset -1000."
            )


def with_clouds(scene: Scene) -> Scene:
    """Add a cloud mask to a scene that has a quality band."""
    known = (n for n, band in enumerate(scene.bands) if band.apart and band.name.lower() in QUALITY.keys() - {"udm2"})
    if scene.clear or (number := next(known, None)) is None:
        return scene
    return replace(scene, clear=clear_in(scene.raster.pick([number]), QUALITY[scene.bands[number].name.lower()]))
