"""Managing an output: locking it, checking what may be replaced, resuming an unfinished run, and committing."""

import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from tilestream.errors import StoppedError, TilestreamError, flag_text, warn
from tilestream.storage.completion import MARKS, WORK, read_record
from tilestream.storage.folder import Folder
from tilestream.storage.identity import stored_at
from tilestream.storage.locks import file_lock
from tilestream.storage.paths import local_path, plain_path, real_path
from tilestream.writing.cog import RECORD_TAG, read_tag
from tilestream.writing.installing import GEOTIFFS, move_together, protect, refuse_open, replacements, upload

_NOT_STORES = {".png", ".jpg", ".gpkg", ".shp", ".geojson", ".parquet", ".csv", ".html", ".nc"}


def locate(output: str | os.PathLike[str]) -> Folder:
    text = local_path(os.fspath(output))
    text = stored_at(text) if text.startswith("/vsis3") else text
    if text.startswith("s3://"):
        return Folder(text.rstrip("/"))
    if "://" in text or text.startswith("/vsi") or not text:
        raise TilestreamError(f"An output is a local path or an s3:// address, not '{text}'.")
    return Folder(plain_path(str(real_path(Folder.at(text).path))))


def sidecar(result: Folder, suffix: str) -> Folder:
    """The sidecar file of a result with a suffix such as ".gpkg"."""
    name = Path(result.name)
    return result.parent / f"{name.stem if name.suffix.lower() in ('.zarr', *GEOTIFFS) else name}{suffix}"


class Destination:
    """A store and the files beside it.

    A run works in the store itself, under `.tilestream`. Only when a finished local result is to be replaced does it
    work in `OUT.partial`, which takes the result's place once it is whole. An output named OUT.tif is all sidecars,
    and the store in which it is made is removed at the end.
    """

    def __init__(self, output: str | os.PathLike[str], overwrite: bool) -> None:
        self.result, self.overwrite = locate(output), overwrite
        suffix = Path(self.result.name).suffix
        if suffix.lower() in _NOT_STORES:
            raise TilestreamError(f"An output is OUT.zarr or OUT.tif. Make {suffix} from it with tilestream export.")
        self.geotiff = suffix if suffix.lower() in GEOTIFFS else None
        self.store = self.site = Folder(f"{self.result.url}.partial") if self.geotiff else self.result
        self.parent = self.store.parent
        self._partial, self._replaced = Folder(f"{self.store.url}.partial"), Folder(f"{self.store.url}.replaced")

    @property
    def work(self) -> Folder:
        return self.site / WORK

    def beside(self, suffix: str) -> Folder:
        return sidecar(self.result, suffix)

    def check(self, inputs: Iterable[Any], suffixes: Iterable[str]) -> None:
        """Refuse an output that would damage something. `suffixes` are those of the files to be written beside it."""
        record = read_record(self.store)
        sidecars = [self.beside(suffix) for suffix in suffixes]
        former = [self.beside(suffix) for suffix in self._former_suffixes()]
        protect(inputs, [self.store, self._partial, self._replaced, *sidecars, *former])
        for folder in (self.store, self._partial, self._replaced):
            if not self.store.remote and folder.path.is_file():
                raise TilestreamError(f"{folder.url} is a file, not a tilestream result. Choose another output.")
            if (names := folder.names()) and WORK not in names and not read_record(folder):
                raise TilestreamError(f"{folder.url} holds files that are no tilestream result. Choose another output.")
        for file in sidecars:
            if file.names():
                raise TilestreamError(f"{file.url} is a folder, where a file is to go. Choose another output.")
        if not self.overwrite:
            # An unfinished run may have installed its sidecars just before it was stopped.
            own = self.work.exists() and not self.geotiff
            taken = [self.store] if record else [] if own else [one for one in sidecars if one.exists()]
            if taken:
                raise TilestreamError(f"{taken[0].url} exists already. Give --overwrite to replace it.")
        refuse_open([*sidecars, *former, *[self.store] * bool(record)])

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out. The system frees the lock when a process dies."""
        if self.store.remote:  # Object storage has no locks: there the newest run's lease stops the others.
            yield
            return
        file = self.parent / f".{self.beside('').name}.lock"
        with ExitStack() as stack:
            try:
                held = stack.enter_context(file_lock(file.path, 0))
            except TimeoutError:
                raise TilestreamError(f"Another run is writing {self.store.url}. Wait for it, or stop it.") from None
            except OSError as error:
                raise TilestreamError(f"Cannot write to {self.parent.url}: {error.strerror}.") from None
            if not held:
                warn(
                    f"{self.parent.url} is on a drive with no file locks, so a second run on {self.result.name} is not "
                    "turned away: it would take the output over, and this one would stop."
                )
            yield

    def unfinished(self, job: Mapping[str, Any]) -> dict[str, Any] | None:
        """The state of an unfinished run of the same job, if there is one. This also decides where the run works."""
        if not self.store.remote:
            if self._partial.exists() and not self.store.exists():
                move_together([(self._partial.path, self.store.path)])
            self.site = self._partial if read_record(self.store) else self.store
        content = None if read_record(self.site) else self.work.get("run.json")
        if not content or not content.strip(b"\0"):
            return None
        state = json.loads(content)
        changed = [key for key, value in json.loads(json.dumps(job)).items() if state["job"].get(key) != value]
        if changed and not self.overwrite:
            raise TilestreamError(
                f"{self.store.url} holds an unfinished run whose {' and '.join(changed)} differed from this one's, so "
                "the two cannot be mixed. Give --overwrite to start again, or choose another output."
            )
        if not changed and any(map(_blank, self.site.files(but=WORK))):
            warn(f"{self.store.url} has chunks that never reached the disk, as after a power cut, so it is begun anew.")
            return None
        return None if changed else state

    def begin(self, job: Mapping[str, Any], tile: tuple[int, int]) -> None:
        """Start afresh."""
        former = self._former_suffixes()
        self._clear()
        self.work.put("run.json", json.dumps({"job": job, "tile": tile, "former": former}).encode())

    def abandon(self) -> None:
        with suppress(StoppedError):  # On a full disk, even the empty run.json cannot be written.
            self._clear()
        self.site.remove()

    def commit(self, metadata: Mapping[str, bytes], sidecars: Mapping[str, Path]) -> None:
        """Install the result, or else leave the earlier one. The completion marker is written last."""
        former = json.loads(self.work.get("run.json") or "{}").get("former", [])
        stale = [self.beside(suffix) for suffix in former if suffix not in sidecars]
        # A GeoTIFF is its own completion marker.
        drafts = {self.beside(end): sidecars[end] for end in sorted(sidecars, key=lambda end: end == self.geotiff)}
        marks = [name for name in MARKS if name in metadata]
        self.site.remove_drafts(but=WORK)
        try:
            for name, content in metadata.items():
                (self.work if name in marks else self.site).put(name, content)
            if self.store.remote:
                upload(drafts, stale)
                for name in marks:
                    self.store.put(name, metadata[name])
            else:
                self._swap(drafts, stale, marks)
        except (OSError, StoppedError) as error:
            for name in (
                () if read_record(self.site) else metadata
            ):  # No program may open the arrays of an unfinished store.
                (self.site / name).discard()
            raise StoppedError(flag_text(error)) from None

    def _swap(self, drafts: Mapping[Folder, Path], stale: Sequence[Folder], marks: Sequence[str]) -> None:
        for folder in [self.work / name for name in marks] + [self.site] * bool(marks):
            folder.flush(but=WORK)
        if replacing := self.site != self.store:
            self._replaced.remove()
        refuse_open([*drafts, *stale, *[self.store] * replacing])
        moves = [(self.store.path, self._replaced.path)] * replacing
        moves += replacements(drafts, stale, (self._replaced / WORK if replacing else self.work / "replaced").path)
        moves += [(self.site.path, self.store.path)] * replacing
        move_together(moves + [((self.store / WORK / name).path, (self.store / name).path) for name in marks])
        self.site = self.store

    def tidy(self, clear: Callable[[Folder], None]) -> None:
        """Remove the run's scratch. `clear` may first delete any part of it."""
        try:
            (self.work / "run.json").remove()  # So that no run resumes from half-deleted scratch.
            clear(self.work)
            for leftover in (self.store if self.geotiff else self.work, self._replaced):
                leftover.remove()
        except StoppedError as error:
            warn(f"The result is complete, but its scratch is left. {error.message}")

    def _former_suffixes(self) -> list[str]:
        tagged = self.geotiff and self.result.exists() and read_tag(self.result.url, RECORD_TAG)
        suffixes = (json.loads(tagged) if tagged else read_record(self.store) or {}).get("sidecars", [])
        return [suffix for suffix in suffixes if suffix.startswith(".") and not set(suffix) & set("/\\")]

    def _clear(self) -> None:
        """Empty the working store. If this is interrupted, the store is still known as ours, and as not resumable."""
        self.work.put("run.json", b"")
        for name in sorted(self.site.names(), key=lambda name: name not in MARKS):
            if name != WORK:
                (self.site / name).remove()
        for name in self.work.names():
            if name != "run.json":
                (self.work / name).remove()


def _blank(file: Path) -> bool:
    """No finished file of a store is empty or begins with zeros."""
    with file.open("rb") as stream:
        return not file.name.endswith(".draft") and not any(stream.read(4))
