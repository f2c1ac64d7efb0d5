"""Zarr stores that s3fs does not reach: on a web server, or in Google's or Azure's storage. They are only read."""

from __future__ import annotations

import asyncio
import json
import posixpath
from collections.abc import AsyncIterator, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store, SuffixByteRequest
from zarr.core.buffer import Buffer, BufferPrototype

from tilestream.errors import TilestreamError
from tilestream.reading.gdal import remote
from tilestream.storage.folder import Folder
from tilestream.storage.paths import short_name, within

MAX_CHUNK_BYTES = 2**31 - 2
MAX_MEMBERS = 10_000
_METADATA = (".zgroup", ".zarray", ".zattrs", ".zmetadata", "zarr.json")


@dataclass(frozen=True)
class ServedFolder(Folder):
    """A node of such a store. A server lists no folders, so the store's consolidated metadata stands in for that."""

    query: str = field(default="", repr=False)
    documents: dict[str, bytes | None] = field(default_factory=dict, compare=False, repr=False)
    """The metadata files that are known, by their addresses. All the nodes of a store share them."""
    consolidated: set[str] = field(default_factory=set, compare=False, repr=False)
    """The groups under which all metadata is known."""

    @classmethod
    def of(cls, address: str) -> ServedFolder:
        url, mark, query = address.partition("?") if address.startswith("http") else (address, "", "")
        return cls(url.rstrip("/"), query=mark + query)

    @property
    def location(self) -> Any:
        return _ServedStore(self)

    @property
    def zarr_options(self) -> dict[str, Any]:
        return {}

    @property
    def parent(self) -> ServedFolder:
        return self._at(self.url.rsplit("/", 1)[0])

    def __truediv__(self, name: str) -> ServedFolder:
        return self._at(f"{self.url}/{name}")

    def _at(self, url: str) -> ServedFolder:
        return ServedFolder(url, None, self.query, self.documents, self.consolidated)

    def get(self, name: str, span: slice | None = None) -> bytes | None:
        url, address = f"{self.url}/{name}", within(self.url + self.query, name)
        if posixpath.basename(name) in _METADATA:
            if url not in self.documents and not self._is_consolidated():
                self.documents[url] = remote.fetch(address)
            return self.documents.get(url)
        try:
            return remote.download(address, span, limit=MAX_CHUNK_BYTES)
        except remote.RequestError as error:
            # A chunk that was never written holds the fill value. One that is refused must not pass for that.
            if error.failure and error.failure.status == 404:
                return None
            raise

    def exists(self) -> bool:
        return any(self.get(mark) for mark in (".zgroup", ".zarray", "zarr.json"))

    def consolidate(self) -> None:
        """Take all the metadata under this group from its consolidated copy, if it has one."""
        found: dict[str, Any] = {}
        with suppress(ValueError, LookupError, TypeError, AttributeError):
            if root := self.get("zarr.json"):
                nodes = json.loads(root)["consolidated_metadata"]["metadata"]
                found = {f"{key}/zarr.json": one for key, one in nodes.items()}
            else:
                found = json.loads(self.get(".zmetadata") or "")["metadata"]
        for one in found.values():  # In that copy, each group claims to have no members.
            one.pop("consolidated_metadata", None)
        if found:
            self.documents.update({f"{self.url}/{key}": json.dumps(one).encode() for key, one in found.items()})
            self.consolidated.add(self.url)

    def names(self) -> list[str]:
        if self._is_consolidated():
            known = (url for url, content in self.documents.items() if content and url.startswith(f"{self.url}/"))
            return sorted({url[len(self.url) + 1 :].partition("/")[0] for url in known})
        if not self.url.startswith("http") and (names := remote.names_under(self.url, False, MAX_MEMBERS)):
            return [name.rstrip("/") for name in names]
        raise TilestreamError(
            f"{short_name(self.url)} has no consolidated metadata, and its server does not list its arrays. "
            "Add that with zarr.consolidate_metadata, or download the store."
        )

    def _is_consolidated(self) -> bool:
        return any(f"{self.url}/".startswith(f"{root}/") for root in self.consolidated)


class _ServedStore(Store):
    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, folder: ServedFolder) -> None:
        super().__init__(read_only=True)
        self.folder = folder

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ServedStore) and other.folder == self.folder

    def __str__(self) -> str:
        return self.folder.url

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        content = await asyncio.to_thread(self.folder.get, key, _span(byte_range))
        return None if content is None else prototype.buffer.from_bytes(content)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return await asyncio.gather(*(self.get(key, prototype, span) for key, span in key_ranges))

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self.folder.get, key, slice(0, 1)) is not None

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in (self.folder / prefix.strip("/") if prefix.strip("/") else self.folder).names():
            yield name

    def _unsupported(self, *_: Any) -> Any:
        raise NotImplementedError("A served store is only read, node by node.")

    set = delete = list = list_prefix = _unsupported  # type: ignore[assignment]


def _span(request: ByteRequest | None) -> slice | None:
    match request:
        case RangeByteRequest(start, end):
            return slice(start, end)
        case OffsetByteRequest(offset):
            return slice(offset, None)
        case SuffixByteRequest(length):
            return slice(-length, None)
    return None
