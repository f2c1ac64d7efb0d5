"""Noting where a result's scene was, and finding it again."""

import json
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from tilestream.errors import TilestreamError
from tilestream.reading.options import Reading
from tilestream.reading.scene import Scene
from tilestream.reading.sources import as_scene
from tilestream.storage.paths import is_remote, matching
from tilestream.writing.readback import Stored

NOTE = ".scene"
"""It lies in the first array's folder, and not in the record, which is the same wherever the scene is."""
READING = (
    "nodata",
    "band_names",
    "band_scale",
    "band_offset",
    "variable",
    "time",
    "composite",
    "match",
    "crs",
    "resolution",
    "like",
    "resampling",
)
"""The options that say what a scene's bands are, whichever part of it is used."""


def scene_note(source: Any, reading: Reading) -> dict[str, bytes]:
    """For local files alone: an address may hold a secret, and opening a result must not fetch what it names."""
    given = source if isinstance(source, list | tuple) else [source]
    if not all(isinstance(one, str | os.PathLike) for one in given):
        return {}
    matches = [[] if is_remote(text) else matching(text) for text in map(os.fspath, given)]
    files = [Path(file) for group in matches for file in group]
    options = reading.model_dump(include=set(READING), exclude_defaults=True)
    facts = {"paths": list(map(str, files)), "bytes": _size(files), "reading": options}
    return {NOTE: json.dumps(facts).encode()} if all(matches) else {}


def find_scene(result: Stored, options: dict[str, Any]) -> Scene | None:
    """The scene, from where it was or from near the result. `options` override the run's own."""
    named: Any = {"paths": [Path(result.record["scene"]["name"]).name], "bytes": None, "reading": {}}
    noted = json.loads((result.store / next(iter(result.arrays))).get(NOTE) or "null") or named
    reading = Reading(**{key: value for key, value in noted["reading"].items() if key in READING} | options)
    for files in _places([Path(path) for path in noted["paths"]], result):
        if all(file.exists() for file in files) and noted["bytes"] in (None, _size(files)):
            with suppress(TilestreamError), warnings.catch_warnings():
                warnings.simplefilter("ignore")  # The run has said what it guessed.
                scene = as_scene(files, reading)
                if len(scene.bands) == len(result.record["scene"]["bands"]) and scene.grid.locate(result.grid):
                    return scene
    return None


def _places(paths: Sequence[Path], result: Stored) -> Iterator[list[Path]]:
    if paths[0].is_absolute():
        yield list(paths)
    # A project's folder may have moved, so longer and longer ends of each path are tried near the result.
    for folder in () if result.store.remote else Path(result.store.url).parents[:2]:
        for depth in range(1, min(4, *(len(path.parts) for path in paths)) + 1):
            yield [folder.joinpath(*path.parts[-depth:]) for path in paths]


def _size(files: Sequence[Path]) -> int:
    return sum(file.stat().st_size for file in files if file.is_file())
