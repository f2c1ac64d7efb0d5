"""The settings of S3, in GDAL's spelling or that of the AWS tools, translated so that GDAL and s3fs agree."""

import configparser
import os
from typing import Any
from urllib.parse import urlsplit
from urllib.request import proxy_bypass


def s3_options() -> dict[str, Any]:
    """The arguments of s3fs, which writes results and reads Zarr."""
    endpoint, unsigned = _endpoint(), _is_on("AWS_NO_SIGN_REQUEST")
    client, config = {"verify": _certificates()}, _given({"region_name": _setting("AWS_REGION", "AWS_DEFAULT_REGION")})
    if _setting("AWS_VIRTUAL_HOSTING"):
        config["s3"] = {"addressing_style": "virtual" if _is_on("AWS_VIRTUAL_HOSTING") else "path"}
    if proxies := _proxies(s3_host()):
        config["proxies"] = proxies
    options = {"endpoint_url": endpoint, "client_kwargs": _given(client), "config_kwargs": config}
    return _given(options if unsigned else options | _credentials()) | {
        "anon": unsigned,
        "requester_pays": bool(_setting("AWS_REQUEST_PAYER")),
        "use_listings_cache": False,  # Other processes write there too.
    }


def gdal_options() -> dict[str, str]:
    """What only the AWS tools would understand, in GDAL's spelling."""
    options = {
        "CPL_AWS_CREDENTIALS_FILE": os.environ.get("AWS_SHARED_CREDENTIALS_FILE"),
        "GDAL_CURL_CA_BUNDLE": os.environ.get("AWS_CA_BUNDLE"),
    }
    if endpoint := _endpoint():
        scheme, host = endpoint.rstrip("/").split("://")
        options |= {"AWS_S3_ENDPOINT": host, "AWS_HTTPS": "YES" if scheme == "https" else "NO"}
        options |= {"AWS_VIRTUAL_HOSTING": "NO"}
    return _given(options)


def s3_host() -> str:
    return urlsplit(_endpoint() or "https://s3.amazonaws.com").netloc


def _endpoint() -> str | None:
    """The address of a store other than Amazon's."""
    address = _setting("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_S3_ENDPOINT")
    address = address or _profile(_setting("AWS_CONFIG_FILE") or "~/.aws/config").get("endpoint_url")
    if not address or "://" in address:
        return address
    return f"{'https' if _is_on('AWS_HTTPS', True) else 'http'}://{address}"


def _credentials() -> dict[str, str | None]:
    """Those that botocore would not find by itself."""
    names = {"key": "AWS_ACCESS_KEY_ID", "secret": "AWS_SECRET_ACCESS_KEY", "token": "AWS_SESSION_TOKEN"}
    if key := _setting(names["key"]):
        return {} if key == os.environ.get(names["key"]) else {word: _setting(name) for word, name in names.items()}
    file = _setting("CPL_AWS_CREDENTIALS_FILE")
    if file and file != os.environ.get("AWS_SHARED_CREDENTIALS_FILE"):
        return {word: _profile(file).get(name.lower()) for word, name in names.items()}
    return {"profile": _setting("AWS_DEFAULT_PROFILE", "AWS_PROFILE")}


def _profile(file: str) -> dict[str, str]:
    if not os.path.isfile(file := os.path.expanduser(file)):  # noqa: PTH111, PTH113  (Path would raise)
        return {}
    name, parser = _setting("AWS_DEFAULT_PROFILE", "AWS_PROFILE") or "default", configparser.RawConfigParser()
    try:
        parser.read(file)
    except (configparser.Error, UnicodeError):
        return {}
    return next((dict(parser[section]) for section in (f"profile {name}", name) if section in parser), {})


def _certificates() -> str | bool | None:
    return (
        False if _is_on("GDAL_HTTP_UNSAFESSL") else _setting("GDAL_CURL_CA_BUNDLE", "AWS_CA_BUNDLE", "CURL_CA_BUNDLE")
    )


def _proxies(host: str) -> dict[str, str]:
    proxies = _given({"http": _setting("GDAL_HTTP_PROXY"), "https": _setting("GDAL_HTTPS_PROXY", "GDAL_HTTP_PROXY")})
    return {} if not proxies or proxy_bypass(host) else proxies


def _setting(*names: str) -> str | None:
    """The first that is set: in the environment, in a `rasterio.Env` or in GDAL's configuration file."""
    from rasterio.env import get_gdal_config

    return next(filter(None, (get_gdal_config(name, normalize=False) or os.environ.get(name) for name in names)), None)


def _is_on(name: str, default: bool = False) -> bool:
    return value.upper() not in ("NO", "FALSE", "OFF", "0") if (value := _setting(name)) else default


def _given(options: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in options.items() if value not in (None, "", {})}
