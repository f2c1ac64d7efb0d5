"""The files that a path stands for: those of a pattern, a folder, an archive or a product's metadata."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import filterfalse
from pathlib import Path

from tilestream.errors import TilestreamError, listing, redact
from tilestream.reading.gdal import remote, vsi
from tilestream.reading.gdal.settings import settings
from tilestream.reading.locating.archives import SUFFIXES, is_archive
from tilestream.reading.locating.companions import is_companion
from tilestream.storage.folder import Folder
from tilestream.storage.identity import stored_at
from tilestream.storage.paths import (
    beside,
    is_remote,
    is_system_file,
    local_path,
    matching,
    short_name,
    system_path,
    within,
)

RASTERS = {".tif", ".tiff", ".jp2", ".png", ".jpg", ".jpeg", ".img", ".bil", ".bip", ".bsq", ".dat", ".nc", ".hgt"}
SIDECARS = {".xml", ".txt", ".json", ".hdr", ".ovr", ".msk", ".prj", ".tfw", ".pgw", ".jgw", ".wld"}
MAX_LISTED, MAX_SEARCHED = 200_000, 10_000
_BUCKET = re.compile(r"(s3|gs|az)://|/vsi(s3|gs|az|adls|oss)/")
_ZARR_MARKS = (".zgroup", ".zarray", "zarr.json", ".tilestream")
_PRODUCT_ROOT = re.compile(r"(?P<product>\w+_)MTL\.(txt|xml|json)|MTD_MSIL\w+\.xml|manifest\.safe", re.I)


@dataclass(frozen=True)
class Listing:
    """All the files under a folder, on a disk, in a bucket or in an archive."""

    name: str
    files: list[str]
    top: list[str]
    """Those that are read if there is no product among them."""


def suffix_of(path: str) -> str:
    return Path(short_name(path)).suffix.lower()


def resolve(text: str) -> list[str]:
    text = local_path(text)
    if re.match(r"/vsi(s3|gs|az)/|/vsicurl/http", text) and is_zarr(stored_at(text)):
        return [stored_at(text)]
    if re.match(r"/vsi(zip|tar)/|(zip|tar)[+:]", text) and short_name(stored_at(text)) == short_name(text):
        text = stored_at(text)  # No member is named.
    if is_remote(text) or re.match(r"/vsi|[A-Z][A-Z0-9_]+:|\w\w+://", text):
        return [text]
    if not (matches := matching(text)):
        raise TilestreamError(f"There is no file or folder '{text}'.")
    return matches


def archives_in(path: str) -> list[str]:
    """The archives of a folder that holds no raster and no other folder."""
    if _BUCKET.match(path) and (path.endswith("/") or not suffix_of(path)):
        names: list[str] = []
        with suppress(remote.RequestError):  # It may be a file. If not, `listing_of` explains the failure.
            names = list(filter(_is_shown, remote.names_under(path.rstrip("/"), False, MAX_LISTED) or ()))
        others = any(name.endswith("/") or suffix_of(name) in RASTERS for name in names)
        return [] if others else [within(path, name) for name in names if name.lower().endswith(SUFFIXES)]
    entries = [one for one in Path(path).iterdir() if _is_shown(one.name)] if Path(path).is_dir() else []
    if any(one.is_dir() or one.suffix.lower() in RASTERS for one in entries):
        return []
    return sorted(filter(is_archive, map(str, entries)))


def listing_of(path: str, alone: bool) -> Listing | None:
    """What a folder holds. Given alone, a product's metadata file stands for its folder."""
    if not path.startswith("http") and is_zarr(path):
        return None
    if _BUCKET.match(path) and _may_be_folder(path):
        return _in_bucket(path)
    if re.match("/vsi(?!curl)", path) and path.upper().endswith(("/", ".SAFE")):
        with settings(path):
            return inside(path, [within(path, name) for name in vsi.walk(path.rstrip("/"))])
    match = _PRODUCT_ROOT.fullmatch(short_name(path)) if alone else None
    if match and not Path(path).exists():
        return _named_in(path, match["product"] or "")
    folder, start = (Path(path).parent, match["product"] or "") if match else (Path(path), "")
    if not folder.is_dir():
        return None
    folder = Folder.at(folder).path
    found = [
        one for one in sorted(folder.rglob(f"{start}*")) if _is_shown(one.name) and not is_system_file(one.parent.name)
    ]
    top = [one for one in found if one.parent == folder and not match]
    return _nested(Listing(folder.name, list(map(system_path, found)), list(map(system_path, top))))


def _may_be_folder(path: str) -> bool:
    """A product's name may have dots in it, as in HLS.S30.T33SWB.2021152T100031.v2.0."""
    named = suffix_of(path) in (*RASTERS, *SIDECARS, ".vrt", ".geojson") or _PRODUCT_ROOT.fullmatch(short_name(path))
    return path.endswith("/") or not named


def _in_bucket(path: str) -> Listing | None:
    """None if the address is a file's."""
    root = path.rstrip("/")
    try:
        top = remote.names_under(root, False, MAX_LISTED)
    except remote.RequestError:
        if path.endswith("/") or remote.diagnose(path):
            raise
        return None  # A file may be readable where listing is not allowed.
    if top == [] and not path.endswith("/"):
        return None
    # With a raster at the top, what lies below is worth only a short search for products.
    plain = any(suffix_of(name) in RASTERS and not is_companion(name) for name in top or ())
    deep = top and any(name.endswith("/") for name in top)
    names = remote.names_under(root, True, MAX_SEARCHED if plain else MAX_LISTED) if deep else top
    if top is None or (names is None and not plain):
        raise TilestreamError(f"{path} holds over {MAX_LISTED:,} files. Give a folder in it.")
    files = [name for name in names or top if not name.endswith("/") and all(map(_is_shown, name.split("/")))]
    at_top = [name.rstrip("/") for name in top if _is_shown(name)]
    return _nested(Listing(path, [within(root, name) for name in files], [within(root, name) for name in at_top]))


def _nested(folder: Listing) -> Listing:
    """If a folder has only previews at its top, or no raster, the scene may lie in one of its subfolders."""
    scene = [file for file in folder.files if suffix_of(file) in RASTERS and not is_companion(file)]
    if not folder.top or not set(scene).isdisjoint(folder.top) or len({Path(file).parent for file in scene}) != 1:
        return folder
    home = Path(scene[0]).parent
    return replace(folder, top=[file for file in folder.files if Path(file).parent == home])


def _is_shown(name: str) -> bool:
    return name[:1] not in (".", "") and not is_system_file(name)


def _named_in(path: str, start: str) -> Listing | None:
    """A server lists no folders, but a product's metadata names its files."""
    found = re.findall(
        r"([\w./-]+\.(?:TIF|tiff|jp2))\b|<IMAGE_FILE\w*>([^<]+)", remote.download(path).decode("latin-1")
    )
    names = dict.fromkeys(whole.removeprefix("./") or f"{stem}.jp2" for whole, stem in found)
    files = [beside(path, name) for name in names if name.startswith(start)]
    return Listing(short_name(path), files, []) if files else None


def inside(name: str, files: list[str]) -> Listing:
    """An archive's content is often wrapped in a folder, and may be a store or a raster of any format."""
    stores = [str(Path(file).parent) for file in files if Path(file).name in _ZARR_MARKS]
    if stores:
        return Listing(name, [], [min(stores, key=len)])
    rasters = [file for file in files if suffix_of(file) in RASTERS]
    depth = min((len(Path(file).parts) for file in list(filterfalse(is_companion, rasters)) or rasters), default=0)
    top = [file for file in files if len(Path(file).parts) == depth]
    return Listing(name, files, top or [file for file in files if suffix_of(file) not in SIDECARS])


def rasters_in(folder: Listing) -> list[str]:
    files = [file for file in folder.top if suffix_of(file) in RASTERS]
    if not files and any(short_name(file).lower().endswith(SUFFIXES) for file in folder.top):
        raise TilestreamError(
            f"{folder.name} holds archives: {listing(map(short_name, folder.top), 6)}. Give one of them."
        )
    if not files and len(folder.top) == 1 and suffix_of(folder.top[0]) not in SIDECARS:
        return folder.top
    if not files:
        content = f"Give one of its files: {listing(map(short_name, folder.top), 6)}." if folder.top else ""
        raise TilestreamError(f"{folder.name} holds no raster file and no product that is known. {content}".strip())
    return sorted(files, key=lambda file: re.sub(r"\d+", lambda n: n[0].zfill(12), short_name(file)))


def is_zarr(path: str) -> bool:
    if not is_remote(path):
        return _is_local_zarr(path)
    if not (_BUCKET.match(path) or path.startswith("http")):
        return False
    if ".zarr" in redact(path).lower():
        return True
    return _may_be_folder(path) and any(_is_zarr_metadata(within(path, mark)) for mark in _ZARR_MARKS[:3])


def _is_zarr_metadata(path: str) -> bool:
    """Some servers answer any address."""
    return b'"zarr_format"' in (remote.glance(path) or b"")


def _is_local_zarr(path: str) -> bool:
    return any(Path(path, mark).exists() for mark in _ZARR_MARKS) or Path(path).parent.joinpath(".tilestream").exists()
