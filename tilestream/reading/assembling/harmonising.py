"""Giving parts the same bands, with what the user says of them, on one scale."""

from collections.abc import Sequence
from dataclasses import replace

from tilestream.errors import TilestreamError, listing
from tilestream.messages.guesses import guess
from tilestream.reading.assembling.radiometry import as_stated, on_one_scale
from tilestream.reading.bands import describe, named
from tilestream.reading.options import Reading
from tilestream.reading.parts import Part, mismatch
from tilestream.reading.products.loose_bands import with_clouds
from tilestream.reading.scene import Scene


def described(parts: Sequence[Part], reading: Reading) -> list[Scene]:
    """Options that describe a scene go to the parts that say nothing themselves or, if there is none, to all."""
    scenes = [part.scene for part in parts]
    unscaled = [not states_scale(scene) for scene in scenes]
    nameless = [not any(band.role for band in scene.bands) for scene in scenes]
    for number, scene in enumerate(scenes):
        scene = with_clouds(as_stated(scene, reading) if unscaled[number] or not any(unscaled) else scene)
        if reading.band_names and (nameless[number] or not any(nameless)):
            scene = _renamed(scene, reading.band_names)
        scenes[number] = scene
    if not reading.mask_clouds:
        return scenes
    if not any(scene.clear for scene in scenes):
        raise TilestreamError(
            f"--mask-clouds needs a Landsat, Sentinel-2 or HLS product, and {scenes[0].name} is none. Use --mask."
        )
    for scene in (one for one in scenes if not one.clear):
        guess(f"{scene.name} has no quality band, so its clouds are not masked. Leave them out with --mask.")
    return [one if any(mask.startswith("clouds") for mask in one.masks) else one.without_clouds() for one in scenes]


def states_scale(scene: Scene) -> bool:
    return any(band.scaled and band.scale_from != "a guess" for band in scene.bands)


def alike(scenes: Sequence[Scene]) -> Sequence[Scene]:
    """With the same bands, on one scale."""
    if len(scenes) == 1:
        return scenes
    scenes = shared_bands(scenes)
    for scene in scenes:
        _check_bands(scenes[0], scene)
    return on_one_scale(scenes)


def _check_bands(first: Scene, other: Scene) -> None:
    roles = [[band.role for band in scene.bands] for scene in (first, other)]
    if len(roles[0]) != len(roles[1]) or any(a and b and a != b for a, b in zip(*roles, strict=True)):
        raise mismatch(first, other, f"one has {describe(first.bands)}; the other has {describe(other.bands)}")
    palettes = {None if scene.palette is None else scene.palette.tobytes() for scene in (first, other)}
    if len(palettes) > 1:
        raise mismatch(first, other, "their palettes differ")


def shared_bands(scenes: Sequence[Scene], quiet: bool = False) -> list[Scene]:
    """Parts keep the bands that all have, in the first one's order."""
    keys = [[band.role or band.name for band in scene.bands] for scene in scenes]
    shared = [key for key in keys[0] if all(key in own for own in keys)]
    if not shared or not all(all(own) and len(set(own)) == len(own) for own in keys):
        return list(scenes)
    lost = {
        key
        for scene, own in zip(scenes, keys, strict=True)
        for key, band in zip(own, scene.bands, strict=True)
        if not band.apart
    }
    if not quiet and (lost := lost - set(shared)):
        guess(f"The bands {listing(sorted(lost))} are left out of the mosaic, as some of its parts lack them.")
    places = [[own.index(key) for key in shared] for own in keys]
    return [
        replace(scene, raster=scene.raster.pick(own), bands=tuple(scene.bands[n] for n in own))
        for scene, own in zip(scenes, places, strict=True)
    ]


def _renamed(scene: Scene, names: Sequence[str]) -> Scene:
    names = [name for name in names if name.lower() != "alpha"]
    main = [band for band in scene.bands if not band.apart]
    if len(names) not in (len(scene.bands), len(main)):
        raise TilestreamError(
            f"--band-names gives {len(names)} ({listing(names)}), and {scene.name} has {len(main)} bands."
        )
    places = [n for n, band in enumerate(scene.bands) if len(names) > len(main) or not band.apart]
    renamed = iter(named([replace(scene.bands[n], role=None, role_from="") for n in places], names, "--band-names"))
    return replace(scene, bands=tuple(next(renamed) if n in places else one for n, one in enumerate(scene.bands)))
