"""Every file that a GDAL dataset is read from, through any depth of VRTs and tile indexes."""

import os
import re
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

from rasterio.errors import RasterioError
from rasterio.io import DatasetReader

from tilestream.reading.gdal.handles import open_dataset
from tilestream.storage.identity import stored_at
from tilestream.storage.paths import is_remote

MAX_OPENED = 100
"""Above this many sources, only those that are VRTs are opened, and the others' sidecars are not listed."""


def files_of(dataset: DatasetReader, path: str) -> tuple[str, ...]:
    found: dict[str, None] = {}
    _gather(dataset, path, found)
    return tuple(dict.fromkeys(map(stored_at, found)))


def _gather(dataset: DatasetReader, path: str, found: dict[str, None]) -> None:
    sources = [source for source in _sources(dataset, path) if source not in found]
    # Listing a remote file's sidecars costs a request for each that it might have.
    found |= dict.fromkeys([path, *([] if is_remote(path) else dataset.files), *sources])
    for source in sources:
        if _is_virtual(source) or (len(sources) <= MAX_OPENED and not is_remote(source)):
            with suppress(RasterioError), open_dataset(source) as inner:
                _gather(inner, source, found)


def _is_virtual(path: str) -> bool:
    return bool(re.search(r"\.vrt\b|\.gti\b|^vrt://|^GTI:", path, re.I))


def _sources(dataset: DatasetReader, path: str) -> list[str]:
    folder = os.path.dirname(path)  # noqa: PTH120  (it may be a URL)
    if dataset.driver == "GTI":
        return [name if not Path(folder, name).exists() else str(Path(folder, name)) for name in _indexed(path)]
    if dataset.driver != "VRT":
        return []
    # rasterio splits the text at its first equals sign.
    texts = ["=".join(pair) for pair in dataset.tags(ns="xml:VRT").items()]
    sources = []
    with suppress(ElementTree.ParseError, IndexError):
        for node in ElementTree.fromstring(texts[0].removeprefix("xml:VRT=")).iter():
            if node.tag in ("SourceFilename", "SourceDataset") and node.text:
                file = stored_at(node.text)
                relative = node.get("relativeToVRT") == "1" and folder and not Path(file).is_absolute()
                sources.append(node.text.replace(file, f"{folder}/{file}") if relative else node.text)
    return list(dict.fromkeys(sources))


def _indexed(path: str) -> list[str]:
    import pyogrio
    from pyogrio.errors import DataSourceError

    index = stored_at(path)
    if index.lower().endswith(".gti") and Path(index).is_file():
        index = str(Path(index).parent / ElementTree.parse(index).findtext("IndexDataset", ""))
    with suppress(DataSourceError):
        fields = pyogrio.raw.read(index, read_geometry=False)[3]
        return [index, *(name for field in fields for name in field if isinstance(name, str) and "." in name)]
    return []
