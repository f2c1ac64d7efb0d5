"""The files that a path stands for: those of a pattern, a folder, an archive or a product's metadata."""

import re
from dataclasses import dataclass
from pathlib import Path

from tilestream.errors import TilestreamError, listing
from tilestream.reading.gdal import vsi
from tilestream.reading.gdal.handles import fetch, settings
from tilestream.reading.locating.archives import SUFFIXES, is_archive
from tilestream.storage.folder import Folder
from tilestream.storage.identity import stored_at
from tilestream.storage.paths import beside, is_remote, is_system_file, local_path, matching, short_name, system_path

RASTERS = {".tif", ".tiff", ".jp2", ".png", ".jpg", ".jpeg", ".img", ".bil", ".bip", ".bsq", ".dat", ".nc", ".hgt"}
SIDECARS = {".xml", ".txt", ".json", ".hdr", ".ovr", ".msk", ".prj", ".tfw", ".pgw", ".jgw", ".wld"}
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
    if re.match(r"/vsi(zip|tar)/|(zip|tar)[+:]", text) and short_name(stored_at(text)) == short_name(text):
        text = stored_at(text)  # No member is named.
    if is_remote(text) or re.match(r"/vsi|[A-Z][A-Z0-9_]+:|\w\w+://", text):
        return [text]
    if not (matches := matching(text)):
        raise TilestreamError(f"There is no file or folder '{text}'.")
    return matches


def archives_in(path: str) -> list[str]:
    """The archives of a folder that holds no raster and no other folder."""
    entries = [one for one in Path(path).iterdir() if _is_shown(one.name)] if Path(path).is_dir() else []
    if any(one.is_dir() or one.suffix.lower() in RASTERS for one in entries):
        return []
    return sorted(filter(is_archive, map(str, entries)))


def listing_of(path: str, alone: bool) -> Listing | None:
    """What a folder holds. Given alone, a product's metadata file stands for its folder."""
    if is_zarr(path):
        return None
    if re.match(r"s3://|gs://|az://|/vsi(?!curl)", path) and path.upper().endswith(("/", ".SAFE")):
        root = path.rstrip("/")
        names = Folder(root).names() if path.startswith("s3://") else []
        if not any(suffix_of(name) in RASTERS for name in names):  # Only then list recursively.
            with settings(path):
                names = vsi.walk(root)
        return Listing(path, [f"{root}/{name}" for name in names], [f"{root}/{one}" for one in names if "/" not in one])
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
    return Listing(folder.name, list(map(system_path, found)), list(map(system_path, top)))


def _is_shown(name: str) -> bool:
    return name[0] != "." and not is_system_file(name)


def _named_in(path: str, start: str) -> Listing | None:
    """A server lists no folders, but a product's metadata names its files."""
    found = re.findall(r"([\w./-]+\.(?:TIF|tiff|jp2))\b|<IMAGE_FILE\w*>([^<]+)", (fetch(path) or b"").decode("latin-1"))
    names = dict.fromkeys(whole.removeprefix("./") or f"{stem}.jp2" for whole, stem in found)
    files = [beside(path, name) for name in names if name.startswith(start)]
    return Listing(short_name(path), files, []) if files else None


def inside(name: str, files: list[str]) -> Listing:
    """An archive's content is often wrapped in a folder, and may be a store or a raster of any format."""
    stores = [str(Path(file).parent) for file in files if Path(file).name in _ZARR_MARKS]
    if stores:
        return Listing(name, [], [min(stores, key=len)])
    rasters = [file for file in files if suffix_of(file) in RASTERS]
    depth = min((len(Path(file).parts) for file in rasters), default=0)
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
        raise TilestreamError(
            f"{folder.name} holds no raster file and no Landsat, Sentinel or HLS product. {content}".strip()
        )
    return sorted(files, key=lambda file: re.sub(r"\d+", lambda n: n[0].zfill(12), short_name(file)))


def is_zarr(path: str) -> bool:
    if is_remote(path):
        return path.startswith("s3://") and ".zarr" in path.lower()
    return any(Path(path, mark).exists() for mark in _ZARR_MARKS) or Path(path).parent.joinpath(".tilestream").exists()
