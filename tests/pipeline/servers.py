"""KIND FOLDER: serve a folder with ranges, or moto's S3, on loopback, and print the port.

Now and then a request fails, unless KIND is "counting": that one notes the size of each reply in the file `sent`.
KIND "service" misbehaves as the first part of each path says, and answers STAC searches from `items.json`.
It is a process of its own because GDAL holds the GIL while it opens a file.
"""

import itertools
import json
import logging
import sys
from pathlib import Path

from werkzeug import Request, Response
from werkzeug.serving import make_server
from werkzeug.utils import send_from_directory

kind, folder = sys.argv[1:]
requests, cut = itertools.count(1), set()


@Request.application
def files(request):
    if request.args.get("signature") != "s3cr3t":
        return Response(status=403)
    return send_from_directory(folder, request.path[1:], request.environ)


if kind == "s3":
    from moto.server import DomainDispatcherApplication, create_backend_app

    files = DomainDispatcherApplication(create_backend_app)


@Request.application
def counting(request):
    response = send_from_directory(folder, request.path[1:], request.environ)
    with Path(folder, "sent").open("a") as log:
        print(response.content_length * (request.method == "GET"), file=log)
    return response


@Request.application
def service(request):
    habit, _, name = request.path[1:].partition("/")
    if habit == "api":
        return search(request, name)
    if habit.isdecimal() or (habit == "nohead" and request.method == "HEAD"):
        return Response(status=int(habit) if habit.isdecimal() else 403)
    if habit == "expiring" and (
        name.endswith("0.0") or (request.range and (request.range.ranges[0][1] or 0) > 100_000)
    ):
        return Response(status=403)
    response = send_from_directory(folder, name, request.environ, conditional=habit != "whole")
    if habit in ("nolength", "cut"):
        response.direct_passthrough = False
        body = response.get_data()
        key = name, str(request.range)
        if habit == "nolength":
            del response.headers["Content-Length"]
        elif request.method == "GET" and len(body) > 1 and key not in cut and sum(one[0] == name for one in cut) < 2:
            cut.add(key)
            body = body[: min(len(body) // 2, 300)]
        response.response = iter([body])
    return response


def search(request, name):
    """Two items a page, with no regard for place or time. Each request is noted in the file `asked`."""
    asked = request.json if request.method == "POST" else request.args.to_dict()
    with Path(folder, "asked").open("a") as log:
        print(json.dumps(asked), file=log)
    if name == "collections/tiles":
        page = {"type": "Collection", "stac_version": "1.0.0", "links": [{"rel": "items", "href": "tiles/items"}]}
        return Response(json.dumps(page))
    items, start = json.loads(Path(folder, "items.json").read_text()), int(asked.get("start", 0))
    page = {"type": "FeatureCollection", "features": items[start : start + 2], "links": []}
    if start + 2 < len(items):
        by_post = {"href": "search", "method": "POST", "merge": True, "body": {"start": start + 2}}
        page["links"] = [{"rel": "next"} | (by_post if name == "search" else {"href": f"items?start={start + 2}"})]
    return Response(json.dumps(page | ({"numberMatched": 10**6} if asked.get("collections") == "vast" else {})))


def flaky(environ, start_response):
    """The bucket `paid` is one in which the requester pays."""
    path, paid = environ["PATH_INFO"], environ.get("HTTP_X_AMZ_REQUEST_PAYER") == "requester"
    if path.startswith("/paid") and not paid and (environ["REQUEST_METHOD"], path) != ("PUT", "/paid"):
        Request(environ).get_data()
        return Response("<Error><Code>AccessDenied</Code></Error>", status=403)(environ, start_response)
    # s3fs pauses for seconds before it tries again, which only some tests need to show.
    steady = path.startswith("/paid") or "cube" in path + environ["QUERY_STRING"]
    if next(requests) % (23 if kind == "s3" else 7) or steady:
        return files(environ, start_response)
    Request(environ).get_data()
    Path(folder, "failed").touch()
    slow_down = "<Error><Code>SlowDown</Code><Message>Slow down</Message></Error>"
    return Response(slow_down, status=503, mimetype="application/xml")(environ, start_response)


logging.disable()
server = make_server("127.0.0.1", 0, {"counting": counting, "service": service}.get(kind, flaky), threaded=True)
print(server.port, flush=True)
server.serve_forever()
