"""The record that marks a store as complete."""

import json
from typing import Any

from tilestream.errors import TilestreamError
from tilestream.storage.folder import Folder

FORMAT_VERSION = 1
WORK = ".tilestream"
"""The folder in a store that holds an unfinished run's state."""
MARKS = (".zattrs", "zarr.json")
"""The root's attributes in Zarr formats 2 and 3. They hold the record, and are written last."""
ENTRY = "tilestream_entry"
"""The key in an array's encoding for its part of a record, from which it gets its colours. Arithmetic drops it."""
Record = dict[str, Any]


def read_record(store: Folder) -> Record | None:
    """The record of a finished result, or None if the folder holds none."""
    for name in MARKS:
        try:
            document = json.loads(store.get(name) or "{}")
            record = document.get("attributes", document)["tilestream"]
            if record["complete"]:
                return record
        except (ValueError, KeyError, TypeError, AttributeError):
            continue
    return None


def refuse_unfinished(store: Folder) -> None:
    if (store / WORK).exists() and not read_record(store):
        raise TilestreamError(f"{store.url} is unfinished. Run the same command again to complete it.")


def finished_record(store: Folder) -> Record:
    """The record of a result that this release can read."""
    refuse_unfinished(store)
    record = read_record(store)
    if record is None:
        raise TilestreamError(
            f"{store.url} is no finished tilestream result." if store.exists() else f"There is no {store.url}."
        )
    if record["format_version"] > FORMAT_VERSION:
        raise TilestreamError(
            f"{store.url} has format version {record['format_version']}, and this tilestream reads up to "
            f"{FORMAT_VERSION}. Upgrade tilestream."
        )
    return record
