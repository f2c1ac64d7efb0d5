"""Resolving the user's paths to files and folders."""

from collections.abc import Sequence
from dataclasses import dataclass

from tilestream.reading.locating.archives import Archive, is_archive, open_archive
from tilestream.reading.locating.listings import Listing, archives_in, inside, listing_of, resolve
from tilestream.storage.paths import short_name


@dataclass(frozen=True)
class Located:
    name: str
    files: list[str]
    """Files that were named directly."""
    folders: list[Listing]
    archives: list[Archive]
    """Their content is among the folders."""


def locate(texts: Sequence[str], scratch: str | None, variable: bool) -> Located:
    """Given alone and with no `variable`, a product's metadata file stands for the product."""
    paths = [one for text in texts for path in resolve(text) for one in archives_in(path) or [path]]
    archives = [open_archive(path, scratch) for path in paths if is_archive(path)]
    listed = {path: listing_of(path, len(paths) == 1 and not variable) for path in paths if not is_archive(path)}
    folders = [*(inside(short_name(one.path), one.files) for one in archives), *filter(None, listed.values())]
    return Located(
        name_of(list(map(short_name, paths))), [path for path in listed if not listed[path]], folders, archives
    )


def name_of(names: Sequence[str]) -> str:
    return names[0] + (f" and {len(names) - 1} more" if len(names) > 1 else "")
