"""pystac-client's reading of links and dates. It is slow to import, so only a search does that."""

import json
from typing import Any

from pystac import Link
from pystac_client import ItemSearch
from pystac_client.stac_api_io import StacApiIO

from tilestream.errors import TilestreamError
from tilestream.reading.gdal.remote import download


class _ThroughGdal(StacApiIO):
    """Requests follow the same settings as those for the assets: headers, passwords, proxies and certificates."""

    def request(
        self, href: str, method: str | None = None, headers: dict[str, Any] | None = None, parameters: Any = None
    ) -> str:
        own = {key: ", ".join(one) if isinstance(one, list) else one for key, one in (headers or {}).items()}
        if method != "POST":
            return download(href, headers=own).decode(errors="replace")
        own["Content-Type"] = "application/json"
        return download(href, body=json.dumps(parameters), headers=own).decode(errors="replace")


def followed(link: dict[str, Any], parameters: dict[str, Any]) -> str:
    """What a link leads to, by its own method, headers and body. That may be merged with the search's `parameters`."""
    return _ThroughGdal().read_text(Link.from_dict(link), parameters=parameters)


def interval(time: str) -> str:
    """A year, a month, a day or a range of them, as a search's `datetime`."""
    try:
        return ItemSearch("", datetime=time).get_parameters()["datetime"]
    except Exception:  # It raises nothing more exact.
        raise TilestreamError(f"--time {time} is no date or range of dates. Write it like 2023-06/2023-08.") from None
