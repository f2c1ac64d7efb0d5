"""Replacing earlier files with finished ones atomically: all of them, or none."""

import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from tilestream.errors import StoppedError, TilestreamError
from tilestream.storage.folder import Folder, sync
from tilestream.storage.identity import overlap
from tilestream.storage.paths import WINDOWS, plain_path, with_retries

GEOTIFFS = (".tif", ".tiff")
_GDAL = (".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.aux.xml", ".msk.ovr", ".aux", ".vat.dbf")
_COMPANIONS = dict.fromkeys((*GEOTIFFS, ".png", ".vrt"), (*_GDAL, ".OVR", ".MSK", ".AUX")) | {
    ".gpkg": ("-wal", "-shm", "-journal", ".aux.xml")
}
_SHAPEFILE = (".shx", ".dbf", ".prj", ".cpg")
"""These replace a shapefile's suffix. So do those of the indexes that other programs add, which would be stale."""
_SHAPEFILE_EXTRAS = (".qix", ".sbn", ".sbx", ".qpj", ".shp.xml")
Move = tuple[Path, Path]


def with_companions(files: Iterable[Folder]) -> list[Folder]:
    """Each file, with the sidecars that GDAL or SQLite would treat as part of it."""
    found = []
    for one in files:
        found += [Folder(one.url + end) for end in ("", *_COMPANIONS.get(Path(one.name).suffix.lower(), ()))]
        if one.name.lower().endswith(".shp"):
            ends = (*_SHAPEFILE, *_SHAPEFILE_EXTRAS)
            found += [Folder(one.url[:-4] + spelled) for end in ends for spelled in (end, end.upper())]
    return found


def _written(target: Folder, draft: Path) -> list[tuple[Path, Folder]]:
    """The sidecars that a draft has, and then the draft itself, each with its target."""
    pairs = [(Path(f"{draft}{end}"), Folder(target.url + end)) for end in (*_GDAL, "")]
    if draft.suffix.lower() == ".shp":
        pairs = [(draft.with_suffix(end), Folder(target.url[:-4] + end)) for end in _SHAPEFILE] + pairs
    return [pair for pair in pairs if pair[0].exists()]


def protect(inputs: Iterable[Any], outputs: Sequence[Folder]) -> None:
    """Refuse to write or remove anything that is an input, holds one, or lies inside one."""
    # An output that does not exist yet is checked, but missing sidecars are not.
    doomed = [one for one in with_companions(outputs) if one in outputs or one.remote or one.exists()]
    for path in dict.fromkeys(one for one in inputs if isinstance(one, str)):
        for output in doomed:
            if overlap(output.url, path):
                raise TilestreamError(f"The output {output.url} would overwrite the input {path}. Choose another.")


def refuse_open(outputs: Iterable[Folder]) -> None:
    """Windows cannot replace a file that a program has open. Renaming it to its own name tells whether one has."""
    for file in (file for output in with_companions(outputs) for file in output.files()) if WINDOWS else ():
        try:
            with_retries(os.rename, file, file)
        except PermissionError as error:
            raise _in_use(file, error) from None
        except FileNotFoundError:
            continue


def _in_use(file: Path, error: OSError) -> StoppedError:
    advice = " If it is open in another program, such as a GIS, close it there." * isinstance(error, PermissionError)
    return StoppedError(f"Cannot replace {plain_path(str(file))}: {str(error.strerror).rstrip('.')}.{advice}")


def replacements(drafts: Mapping[Folder, Path], stale: Iterable[Folder], aside: Path) -> list[Move]:
    """The moves that put earlier files `aside`, then install local drafts and their sidecars, in order."""
    new = [(file, place.path) for target, draft in drafts.items() for file, place in _written(target, draft)]
    for file, _ in new:
        sync(file)
    # On a disk that ignores case, FILE.ovr is also FILE.OVR.
    files = [one.path for one in with_companions([*stale, *drafts]) if one.path.is_file()]
    old = {(file.name.lower(), file.stat().st_ino): file for file in reversed(files)}
    return [(file, aside / file.name) for file in old.values()] + new


def move_together(moves: Sequence[Move]) -> None:
    """Make all these moves or, if one fails, undo them. The last move commits them all.

    The last replaces its target atomically, so a single file is never missing, even if the process is killed.
    """
    # An earlier .shp does go first, so that a killed process leaves no old shapes beside new fields.
    earlier = [move for move in moves[:-1] if move[0] == moves[-1][1] and move[0].suffix.lower() == ".shp"]
    moves = [*earlier, *(move for move in moves[:-1] if move[0] != moves[-1][1]), moves[-1]]
    begun: list[Move] = []
    try:
        for source, target in moves:
            begun.append((source, target))
            target.parent.mkdir(exist_ok=True)
            with_retries(os.replace, source, target)
    except BaseException as error:
        if len(begun) < len(moves) or os.path.lexists(moves[-1][0]):
            for source, target in reversed(begun):
                with suppress(OSError):
                    if not os.path.lexists(source):
                        with_retries(os.replace, target, source)
                    target.parent.rmdir()  # If it was created for this move.
        if isinstance(error, OSError):
            source, target = begun[-1]
            raise _in_use(target if target.is_file() else source, error) from None
        raise
    for folder in {target.parent for _, target in moves}:
        sync(folder)


def upload(drafts: Mapping[Folder, Path], stale: Iterable[Folder]) -> None:
    """Object storage cannot rename, but each file appears whole."""
    for old in with_companions([*stale, *drafts]):
        if old not in drafts and old.exists() and not old.names():
            old.remove()
    for target, draft in drafts.items():
        for file, place in _written(target, draft):
            target.parent.take(place.name, file)


@contextmanager
def new_file(target: Folder, overwrite: bool, inputs: Iterable[Any]) -> Iterator[Path]:
    """A path to write to, which becomes the target only if all goes well."""
    protect(inputs, [target])
    for one in with_companions([target]) if target.name.lower().endswith(".shp") else [target]:
        if one.exists() and (one.names() or not overwrite):
            raise TilestreamError(f"{one.url} exists already. Choose another name, or give --overwrite for a file.")
    refuse_open([target])
    try:
        if not target.remote:
            target.parent.path.mkdir(parents=True, exist_ok=True)
        beside = None if target.remote else target.parent.path
        with tempfile.TemporaryDirectory(prefix=".tilestream-", dir=beside, ignore_cleanup_errors=True) as folder:
            yield (draft := (Folder.at(folder) / target.name).path)
            if target.remote:
                upload({target: draft}, ())
            else:
                move_together(replacements({target: draft}, (), Path(folder, "replaced")))
    except OSError as error:
        raise StoppedError(f"Cannot write {target.url}: {error.strerror or error}.") from None
