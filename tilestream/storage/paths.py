"""Local paths on each operating system."""

import glob
import os
import re
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from tilestream.errors import redact

WINDOWS = os.name == "nt"
MAX_PATH = 240
"""Windows refuses a path of 260 characters, and a folder of 248, unless it has the extended prefix."""
_SYSTEM_FILES = re.compile(
    r"\._.*|\.DS_Store|\.AppleDouble|\.localized|Icon\r|__MACOSX|(eh)?Thumbs\.db|desktop\.ini|\.directory|@eaDir"
    r"|\.nfs[0-9a-f]{8,}|\.smbdelete\w+",
    re.I,
)


def is_remote(path: str) -> bool:
    return bool(re.search(r"(?<![a-z])(?!vrt:|zip:|tar:|file:)[a-z][a-z0-9]+://|/vsi(curl|s3|gs|az|adls|oss)", path))


def short_name(path: str) -> str:
    return redact(path).rstrip("/").rsplit("/", 1)[-1] if is_remote(path) else Path(path).name


def is_system_file(name: str) -> bool:
    """Whether this is a system file left by Finder, Explorer or a file server, such as .DS_Store."""
    return bool(_SYSTEM_FILES.fullmatch(name))


def local_path(text: str) -> str:
    """The path that a file:// address or a leading ~ stands for. Any other text is left as it is."""
    if not text.lower().startswith("file://"):
        return os.path.expanduser(text)  # noqa: PTH111  (Path would change the slashes of a URL)
    path = re.sub(r"(?i)^localhost(?=/)", "", text[7:])
    if WINDOWS:  # file:///C:/data, file://server/share or file:////server/share
        path = re.sub(r"^/(?=[A-Za-z]:)", "", path)
        path = path if re.match(r"[A-Za-z]:|/", path) else f"//{path}"
    # Programs percent-encode such an address, but people do not.
    literal = os.path.lexists(path) or ("%" in str(Path(path).parent) and Path(path).parent.exists())
    return path if literal else unquote(path)


def plain_path(path: str) -> str:
    """Without Windows' extended prefix."""
    return "\\\\" + path[8:] if path.startswith("\\\\?\\UNC\\") else path.removeprefix("\\\\?\\")


def system_path(path: str | os.PathLike[str], room: int = 0) -> str:
    """An absolute path that stays valid with `room` more characters after it. Links are not resolved."""
    path = os.path.abspath(plain_path(os.fspath(path)))  # noqa: PTH100
    if not WINDOWS or len(path) + room < MAX_PATH:
        return path
    return "\\\\?\\UNC" + path[1:] if path.startswith("\\\\") else "\\\\?\\" + path


def beside(path: str, name: str, up: int = 0) -> str:
    """The path of a sibling file. A URL keeps its query, which may sign a whole folder."""
    address, mark, query = path.partition("?") if path.startswith("http") else (path, "", "")
    folder = re.sub(rf"(?:[/\\]+[^/\\]*){{1,{up + 1}}}$", "", address)
    if WINDOWS and not is_remote(path) and not path.startswith("/vsi"):
        return system_path(f"{plain_path(folder)}/{name}") + os.sep * (not name)
    return f"{folder}/{name}{mark}{query}"


def within(folder: str, name: str) -> str:
    """The address of a file in a remote folder. A URL keeps its query."""
    address, mark, query = folder.partition("?") if folder.startswith("http") else (folder, "", "")
    return f"{address.rstrip('/')}/{name}{mark}{query}"


def real_path(path: Path) -> Path:
    """The path with links resolved, if the drive supports that."""
    with suppress(OSError):
        return path.resolve()
    return path


def matching(text: str) -> list[str]:
    """The file or folder of this name or, if there is none, those that it matches as a pattern.

    Windows' shells and config files leave patterns unexpanded. Brackets are literal wherever that finds something.
    """
    if not text:
        return []
    folder = Path(path := system_path(local_path(text)))
    while not folder.exists() and folder != folder.parent:
        folder = folder.parent
    if str(folder) == path:
        return [path] if folder.exists() else []
    pattern, folder = str(Path(path).relative_to(folder)), Path(system_path(folder, MAX_PATH // 2))
    for spelling in (pattern.replace("[", "[[]"), pattern):
        if found := [one for one in glob.glob(spelling, root_dir=folder) if not is_system_file(Path(one).name)]:  # noqa: PTH207
            return sorted(system_path(folder / one) for one in found)
    return []


def with_retries(action: Callable[..., Any], *arguments: Any) -> None:
    """Retry an action. Windows cannot move or delete a file while it is open, as it briefly is in a virus scanner."""
    for pause in (0.01, 0.05, 0.2, 0.5, 1) if WINDOWS else ():
        with suppress(PermissionError):
            action(*arguments)
            return
        time.sleep(pause)
    action(*arguments)
