"""Telling a scene's files from the masks, quality layers and pictures that are delivered with them."""

import re
from collections.abc import Sequence
from pathlib import PurePath

from tilestream.reading.bands import is_quality
from tilestream.storage.paths import short_name

PICTURE_FORMATS = (".png", ".jpg", ".jpeg")
_PICTURE = re.compile(r"browse|thumb(nail)?s?|preview|quicklook|qlk?|overview|icon|logo|legend|pvi|tci|visual", re.I)


def is_picture(name: str) -> bool:
    return any(map(_PICTURE.fullmatch, re.split(r"[\W_]+", name)))


def is_companion(path: str) -> bool:
    """Whether a file's name alone marks it as a picture or a quality layer."""
    stem = PurePath(short_name(path)).stem
    return is_picture(stem) or is_quality(stem)


def companions(files: Sequence[str], by_format: bool) -> tuple[list[str], list[str]]:
    """The quality layers and the pictures among some rasters. There are none unless a scene remains.

    A word that all the names share says nothing. With `by_format`, a PNG or JPEG beside another format is a picture.
    """
    words = {file: re.split(r"[\W_]+", PurePath(short_name(file)).stem.lower()) for file in files}
    shared = set.intersection(*map(set, words.values())) if files else set()
    own = {file: "_".join(word for word in words[file] if word not in shared) for file in files}
    pictures = {file for file in files if is_picture(own[file])}
    quality = {file for file in files if is_quality(own[file])} - pictures
    rest = set(files) - pictures - quality
    plain = {file for file in rest if short_name(file).lower().endswith(PICTURE_FORMATS)}
    if by_format and rest - plain:
        pictures |= plain
    if not rest and quality:  # A picture shows the ground, and its mask does not.
        return sorted(quality) if pictures else [], []
    return (sorted(quality), sorted(pictures)) if rest else ([], [])
