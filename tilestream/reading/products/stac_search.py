"""From an address to STAC items: those of a file, of every page of a search, or of a static catalogue."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from itertools import islice
from typing import Any
from urllib.parse import parse_qsl, urlencode, urlsplit

from rasterio.crs import CRS
from rasterio.errors import CRSError
from rasterio.warp import transform_bounds

from tilestream.errors import TilestreamError, listing, redact
from tilestream.messages.guesses import guess
from tilestream.reading.gdal.remote import download, fetch, glance
from tilestream.reading.locating.listings import suffix_of
from tilestream.reading.options import Reading
from tilestream.reading.products.stac import Item, address, items_of, link, links
from tilestream.storage.paths import is_remote, short_name

MAX_ITEMS = 1000
MAX_DOCUMENTS = 5000
"""Of a static catalogue, whose items must be read to be chosen from."""
PAGE_ITEMS = 100
_SEARCH = re.compile(r"https?://[^?]*/(search|collections/[^/?]+/items)/?(\?.*)?")
_API = re.compile(r"https?://[^?]*/collections/[^/?]+(/items/[^/?]+)?/?(\?.*)?")
Document = Mapping[str, Any]


def may_be_stac(path: str) -> bool:
    if suffix_of(path) in (".json", ".geojson") or _SEARCH.fullmatch(path):
        return True
    # An item's id may have dots in it, and a landing page's address may end in a version.
    hint = _API.fullmatch(path) or re.fullmatch(r"(\.\d+)?", suffix_of(path))
    return bool(path.startswith("http") and hint) and not re.fullmatch(r"\.(tiff?|jp2|nc|zarr|vrt)", suffix_of(path))


def items_given(path: str, reading: Reading) -> list[Item]:
    """The items at an address, or none if it is not STAC's. Where there are several, --bbox and --time choose."""
    wanted = _wanted(reading)
    url = _with_query(path, wanted) if _SEARCH.fullmatch(path) else path
    stated = is_remote(path) and (suffix_of(path).endswith("json") or _SEARCH.fullmatch(path) or _API.fullmatch(path))
    document = _parsed(download(url) if stated else glance(url) if is_remote(url) else fetch(url))
    if "stac_version" not in document and "features" not in document and "assets" not in document:
        return []
    if document.get("type") == "Feature":
        return items_of(document, path)
    if "features" in document:
        items = _searched(url, document, wanted) if url != path else _chosen(_paged(url, document), wanted)
    elif endpoint := link(document, "items", path) or link(document, "search", path):
        url = _with_query(endpoint, wanted)
        items = _searched(url, _parsed(download(url)), wanted)
        if len(collections := sorted({str(item.document.get("collection")) for item in items})) > 1:
            raise TilestreamError(f"{path} has the collections {listing(collections)} there. Give the address of one.")
    else:
        items = _in_order(_chosen(_walked(path, document), wanted))
    if len(items) > MAX_ITEMS:
        raise _too_many(path, f"{len(items):,}")
    if not items:
        asked = " and ".join(f"{key} {value}" for key, value in wanted.items())
        advice = f" with {asked}." if asked else ". Give an item, or a search that finds some."
        raise TilestreamError(f"{short_name(path)} holds no STAC item{advice}")
    return items


def _wanted(reading: Reading) -> dict[str, str]:
    """--bbox and --time as the parameters of a search."""
    wanted = {}
    if box := _in_degrees(reading):
        wanted["bbox"] = ",".join(f"{edge:.7f}".rstrip("0").rstrip(".") for edge in box)
    if reading.time and re.match(r"(\.\.)?/|\d{4}(-|/|$)", reading.time):
        from tilestream.reading.products.stac_api import interval

        wanted["datetime"] = interval(reading.time)
    return wanted


def _in_degrees(reading: Reading) -> tuple[float, ...] | None:
    if not reading.bbox:
        return None
    if reading.bbox_crs:
        with suppress(CRSError):  # Cutting the scene to the box explains it.
            crs = CRS.from_user_input(re.sub(r"^(?=\d+$)", "EPSG:", reading.bbox_crs))
            west, south, east, north = transform_bounds(crs, CRS.from_epsg(4326), *reading.bbox)
            return west - 360 * (west > 180), south, east - 360 * (east > 180), north
    # The box is in the scene's CRS, which is not known yet.
    west, south, east, north = reading.bbox
    return reading.bbox if max(abs(west), abs(east)) <= 180 and max(abs(south), abs(north)) <= 90 else None


def _with_query(url: str, wanted: Mapping[str, str]) -> str:
    """What the address itself asks for stands. The items are then chosen from its answer."""
    own = {key for key, _ in parse_qsl(urlsplit(url).query)}
    own |= {"bbox"} if "intersects" in own else set()
    more = urlencode({key: value for key, value in {**wanted, "limit": PAGE_ITEMS}.items() if key not in own})
    return f"{url}{'&' if '?' in url else '?'}{more}"


def _searched(url: str, first: Document, wanted: Mapping[str, str]) -> list[Item]:
    if _matched(first) > MAX_ITEMS:
        raise _too_many(url, f"{_matched(first):,}")
    return _in_order(_chosen(_paged(url, first), wanted))


def _matched(page: Document) -> int:
    count = page.get("numberMatched") or (page.get("context") or {}).get("matched")
    return count if isinstance(count, int) else 0


def _paged(url: str, first: Document) -> list[Item]:
    """The items of a page, and of all that follow it."""
    items, page, seen, asked = list[Item](), first, set[str](), _as_body(url)
    while True:
        items += [replace(item, path=None) if is_remote(url) else item for item in items_of(page, _base(url))]
        following = next(iter(links(page, "next")), None) if page.get("features") else None
        # A link that is to be merged needs the request that was made, which a saved page does not hold.
        if not following or (following.get("merge") and not asked) or str(following) in seen:
            break
        if max(len(items), _matched(first)) > MAX_ITEMS or len(seen) > MAX_ITEMS:
            raise _too_many(url, f"{_matched(first):,}" if _matched(first) else f"over {MAX_ITEMS:,}")
        from tilestream.reading.products.stac_api import followed

        seen.add(str(following))
        url = address(following["href"], _base(url))
        if "features" not in (page := _parsed(followed({**following, "href": url}, asked))):
            raise TilestreamError(f"The next page of the search, {url}, is no page of STAC items.")
    if _matched(first) > len(items) > 0 or following:
        guess(
            f"Only {len(items)} of the {_matched(first) or 'many'} items of the search in {short_name(url)} were "
            "read, as its next page cannot be requested. Give the address of the search, or save all its pages."
        )
    return items


def _base(url: str) -> str:
    """The query of a search is no signature, and relative addresses do not keep it."""
    return url.partition("?")[0] if _SEARCH.fullmatch(url) else url


def _as_body(url: str) -> dict[str, Any]:
    """The query of a search's address, as it would be sent by POST."""
    body: dict[str, Any] = dict(parse_qsl(urlsplit(url).query)) if _SEARCH.fullmatch(url) else {}
    for key, text in body.items():
        if key in ("collections", "ids"):
            body[key] = text.split(",")
        elif key in ("bbox", "limit", "intersects", "query"):
            with suppress(ValueError):
                body[key] = json.loads(f"[{text}]" if key == "bbox" else text)
    return body


def _walked(path: str, root: Document) -> list[Item]:
    """The items under a static catalogue or collection."""
    items, seen, waiting = [], {path}, [(path, root)]
    while waiting:
        place, document = waiting.pop()
        items += items_of(document, place)
        below = [address(one["href"], place) for rel in ("child", "item") for one in links(document, rel)]
        below = [one for one in dict.fromkeys(below) if one not in seen]
        seen.update(below)
        if len(seen) > MAX_DOCUMENTS:
            raise TilestreamError(
                f"{short_name(path)} leads to over {MAX_DOCUMENTS:,} documents. Give a catalogue or an item in it."
            )
        waiting += [(one, _parsed(download(one))) for one in below]
    return items


def of_search(search: Any) -> list[Item]:
    """The items of a pystac-client search, which has its own session and may sign them."""
    found: Iterator[Any] = search.items_as_dicts()
    if len(items := items_of(list(islice(found, MAX_ITEMS + 1)))) > MAX_ITEMS:
        raise _too_many(search.url, f"over {MAX_ITEMS:,}")
    if not items:
        raise TilestreamError("The search found no STAC item.")
    return _in_order(items)


def _chosen(items: Iterable[Item], wanted: Mapping[str, str]) -> list[Item]:
    """Each item once, unless it is known to lie at another place or time. None of its files need then be opened."""
    once = {(item.name, redact(str(item.document["assets"]))): item for item in items}.values()
    return [item for item in once if _meets(item, wanted.get("bbox")) and _falls_in(item, wanted.get("datetime"))]


def _meets(item: Item, bbox: str | None) -> bool:
    own = item.document.get("bbox")
    if not bbox or not isinstance(own, list) or len(own) not in (4, 6):
        return True
    (west, south, east, north), half = map(float, bbox.split(",")), len(own) // 2
    if own[1] > north or own[half + 1] < south:
        return False
    # Either box may cross the antimeridian.
    widths = [stop - start + 360 * (stop < start) for start, stop in ((west, east), (own[0], own[half]))]
    return (own[0] - west) % 360 <= widths[0] or (west - own[0]) % 360 <= widths[1]


def _falls_in(item: Item, span: str | None) -> bool:
    if not span:
        return True
    start, end = _moment(span.partition("/")[0]), _moment(span.rpartition("/")[2])
    first, last = (_moment(item.properties.get(f"{key}_datetime") or item.time) for key in ("start", "end"))
    return not (start and last and last < start) and not (end and first and first > end)


def _moment(text: str) -> datetime | None:
    with suppress(ValueError, TypeError):
        moment = datetime.fromisoformat(text).replace(microsecond=0)
        return moment if moment.tzinfo else moment.replace(tzinfo=UTC)
    return None


def _in_order(items: Iterable[Item]) -> list[Item]:
    """A mosaic must not depend on the order in which a server returns items."""
    return sorted(items, key=lambda item: (item.time, item.name))


def _parsed(content: bytes | str | None) -> Document:
    with suppress(ValueError, RecursionError):
        if isinstance(document := json.loads(content or ""), dict):
            return document
    return {}


def _too_many(url: str, count: str) -> TilestreamError:
    return TilestreamError(
        f"The STAC search {url} has {count} items, and the limit is {MAX_ITEMS:,}. "
        "Narrow it with --bbox, --bbox-crs and --time."
    )
