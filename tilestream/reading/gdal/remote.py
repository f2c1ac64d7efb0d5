"""Whole files and listings from servers and buckets, and the reason when a request fails."""

import re
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from http import HTTPStatus
from itertools import islice
from typing import NamedTuple

from tilestream.errors import StoppedError
from tilestream.reading.gdal import vsi
from tilestream.reading.gdal.settings import REFUSING_HEAD, host_of, settings
from tilestream.storage.folder import Folder
from tilestream.storage.identity import stored_at
from tilestream.storage.paths import is_remote, short_name

WHOLE_FILES = HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE
MAX_GLANCED = 16 * 10**6
PAUSES = (0.2, 0.5, 1, 2, 4)
"""Seconds between attempts. GDAL repeats a request that is refused, but not one that is cut off."""
_STATUS = re.compile(r"(?:response[ _]code|error code)(?: on \S+)?\s*[=:]\s*(\d+)", re.I)
_REFUSAL = re.compile(r"[A-Z0-9]+: \W*(<|\(null\))")
_ONCE = {"GDAL_HTTP_MAX_RETRY": "0"}
COPIES: dict[str, Folder] = {}
_copying = threading.Lock()


class Failure(NamedTuple):
    host: str
    status: int
    """0 if there was no whole answer."""
    detail: str = ""

    @property
    def final(self) -> bool:
        """Whether asking again is of no use."""
        return (400 <= self.status < 500 and self.status not in (408, 429)) or "Maximum file size" in self.detail

    def __str__(self) -> str:
        if self.status == WHOLE_FILES:
            return f"{self.host} sends only whole files, or does not give their length. Download this one."
        if not self.status:
            return f"no whole answer came from {self.host}{f' ({self.detail})' * bool(self.detail)}."
        phrase = next((f" {one.phrase}" for one in HTTPStatus if one == self.status), "")
        advice = " The address may have expired, or the credentials may be wrong." * (self.status in (401, 403))
        return f"{self.host} answered {self.status}{phrase}{f' ({self.detail})' * bool(self.detail)}.{advice}"


class RequestError(StoppedError):
    def __init__(self, message: str, failure: Failure | None = None) -> None:
        super().__init__(message)
        self.failure = failure


def attempts() -> Iterator[None]:
    yield
    for pause in PAUSES:
        time.sleep(pause)
        yield


def fetch(path: str) -> bytes | None:
    """A small file's content, local or remote, or None if there is none. A server that fails is an error."""
    try:
        return download(path)
    except RequestError as error:
        if error.failure and not error.failure.final:
            raise
        return None


def glance(path: str) -> bytes | None:
    """A file that may well not exist, on a server that may fail at any address that it does not know."""
    try:
        return download(path, limit=MAX_GLANCED, patient=False)
    except RequestError:
        return None


def download(
    path: str,
    span: slice | None = None,
    *,
    body: str | None = None,
    headers: Mapping[str, str] | None = None,
    limit: int = vsi.MAX_BYTES,
    patient: bool = True,
) -> bytes:
    """The content of a file that must be there, or a span of it. A `body` is sent by POST."""
    failure = None
    for _ in islice(attempts(), None if patient else 2):
        if path.startswith(("http://", "https://")):
            content, failure = _requested(path, span, body, dict(headers or {}), limit)
        else:
            content, failure = _read(path, span, limit)
        if content is not None:
            return content
        if not failure or failure.final:
            break
    raise RequestError(f"Cannot read {short_name(path)}: {failure or 'it is missing or too large.'}", failure)


def _requested(
    url: str, span: slice | None, body: str | None, headers: dict[str, str], limit: int
) -> tuple[bytes | None, Failure | None]:
    """In one request, which needs neither HEAD nor a length."""
    if span:
        headers["Range"] = f"bytes={span.start}" + "-" * (span.start >= 0) + (str(span.stop - 1) if span.stop else "")
    with settings(url, **_ONCE), vsi.messages():
        content, ranged, error = vsi.request(url, body, headers, limit)
    if not error:
        return content[span] if span and not ranged else content, None
    status = _STATUS.search(error)
    return None, Failure(host_of(url), int(status[1]), _reason(content)) if status else Failure(host_of(url), 0, error)


def _reason(content: bytes) -> str:
    """As S3 or a STAC API gives it."""
    found = re.search(r'<Code>(\w+)<|"(?:description|detail)":\s*"([^"]{1,200})"', content.decode(errors="replace"))
    return found[1] or found[2] if found else ""


def _read(path: str, span: slice | None, limit: int) -> tuple[bytes | None, Failure | None]:
    with settings(path), vsi.messages(debug=is_remote(path)) as said:
        content = vsi.read(path, span, limit)
    if content is not None or not is_remote(path):
        return content, None
    if (failure := _failure_in(said, path)) is None and any(vsi.SHORT in line for line in said):
        failure = Failure(host_of(path), 0)
    if failure and not failure.final:
        forget(path)
    return None, failure


def names_under(folder: str, deep: bool, limit: int) -> list[str] | None:
    """The names in a bucket's folder, or all under it. None if there are more than `limit`."""
    for _ in attempts():
        with settings(folder), vsi.messages(debug=True) as said:
            names = vsi.entries(folder, deep, limit + 1)
        failure = _failure_in(said, folder)
        # Of a listing that fails GDAL tells only the reply's body, so the status is that of a request for a file.
        if not failure and (refusal := next(filter(_REFUSAL.match, said), "")):
            failure, reason = _probe(f"{folder}/.zgroup", ()), _reason(refusal.encode())
            if not failure or (failure.status == 404 and "NoSuchBucket" not in reason and "NotFound" not in reason):
                failure = Failure(host_of(folder), 403 if reason == "AccessDenied" else 0)
            failure = failure._replace(detail=reason or failure.detail)
        if not failure:
            return sorted(names) if len(names) <= limit else None
        if failure.final:
            break
        forget(folder)
    raise RequestError(f"Cannot list {folder}: {failure}", failure)


def forget(path: str) -> None:
    """Drop what GDAL holds of a file. It keeps a response that was cut short, and remembers a refusal."""
    with settings(path):
        vsi.forget(stored_at(path))


def copy_of(url: str, make: bool = False) -> str | None:
    """The temporary copy of a file that cannot be read by ranges, if there is one or it is to be made."""
    with _copying:
        if make and url not in COPIES:
            folder = Folder.temporary()
            folder.put("made", b"")
            with settings(url), vsi.messages() as said:
                if not vsi.copy(f"/vsicurl_streaming/{url}", (folder / _file_name(url)).location):
                    raise RequestError(f"Cannot download {url} to {folder.url}: {said[-1] if said else 'it failed'}.")
            COPIES[url] = folder / _file_name(url)
        return copy.location if (copy := COPIES.get(url)) else None


def _file_name(url: str) -> str:
    return "copy" + "".join(re.findall(r"\.\w+$", short_name(url)))


def diagnose(path: str, offsets: Sequence[int] = ()) -> Failure | None:
    """Why a remote file could not be read, found by asking again for its ends and these offsets. None if it can be."""
    path = stored_at(path)
    failure = _probe(path, offsets)
    unknown = path.startswith("http") and host_of(path) not in REFUSING_HEAD
    if failure and unknown and failure.status != WHOLE_FILES:
        failure = _probe(path, offsets, CPL_VSIL_CURL_USE_HEAD="NO")
        if not failure:
            REFUSING_HEAD.add(host_of(path))
    forget(path)
    return failure


def _probe(path: str, offsets: Sequence[int], **more: str) -> Failure | None:
    forget(path)
    for span in (*(slice(start, start + 1) for start in (0, *offsets)), slice(-1, None)):
        with settings(path, **_ONCE, **more), vsi.messages(debug=True) as said:
            content = vsi.read(path, span)
        if content is None:
            return _failure_in(said, path) or Failure(host_of(path), 0, said[-1] if said else "")
        # GDAL takes a file of unknown length to be empty.
        empty = not content and span.start == 0 and path.startswith("http")
        if empty and _requested(path, span, None, {}, MAX_GLANCED)[0] != b"":
            return Failure(host_of(path), WHOLE_FILES)
    return None


def _failure_in(said: Sequence[str], path: str) -> Failure | None:
    """From GDAL's messages, of which only the last status counts, since it may have tried again."""
    text = "\n".join(said)
    if "Range downloading not supported" in text:
        return Failure(host_of(path), WHOLE_FILES)
    if "AWS_SECRET_ACCESS_KEY and AWS_NO_SIGN_REQUEST" in text or "No valid AWS credentials" in text:
        raise RequestError(f"No credentials were found for {path}. For a public bucket, set AWS_NO_SIGN_REQUEST=YES.")
    if statuses := _STATUS.findall(text):
        status = int(statuses[-1])
        if status >= 400:
            return Failure(host_of(path), status, _reason(text.encode()))
        if not status:
            curl = re.findall(r"(?:curl error msg=|szCurlErrBuf=)(.+)", text)
            return Failure(host_of(path), 0, curl[-1] if curl else "")
    return None
