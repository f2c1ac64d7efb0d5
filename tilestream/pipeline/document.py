"""Reading YAML configs into plain values that keep their line numbers."""

import json
import re
from pathlib import Path
from typing import Any

import yaml

from tilestream.errors import TilestreamError

MAX_BYTES = 4_000_000
MAX_DEPTH = 20
MAX_VALUES = 100_000
"""Counted with every alias expanded."""


class Section(dict[str, Any]):
    """A mapping that knows the line of each key."""

    lines: dict[str, int]


class _Loader(yaml.SafeLoader):
    """Plain scalars stay text, except null and whole numbers: each parameter's type says what they mean.

    So 1e-5 and "yes" reach a number and a flag as they should, while 010, 12:30 or a band called "no" are not mangled.
    """

    yaml_implicit_resolvers: dict[Any, Any] = {}  # noqa: RUF012


for _tag, _pattern in {"null": "~|null|Null|NULL|", "merge": "<<", "int": "-?(0|[1-9][0-9]{0,30})"}.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"^(?:{_pattern})$"), None)


def _section(loader: _Loader, node: yaml.MappingNode) -> Section:
    seen = set()
    for key, _ in node.value:
        if not isinstance(key, yaml.ScalarNode) or key.value in seen:
            problem = f"'{key.value}' is given twice" if isinstance(key, yaml.ScalarNode) else "a key must be a word"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
        seen.add(key.value)
    loader.flatten_mapping(node)
    section = Section((key.value, loader.construct_object(value, deep=True)) for key, value in node.value)
    section.lines = {key.value: key.start_mark.line + 1 for key, _ in node.value}
    return section


_Loader.add_constructor("tag:yaml.org,2002:map", _section)


def read_document(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise TilestreamError(f"Cannot read {path}: {error.strerror}.") from None
    if len(content) > MAX_BYTES:
        raise TilestreamError(f"{path.name} is over {MAX_BYTES:,} bytes, the limit for a config. Is it the scene?")
    text = _decode(content, path.name)
    try:
        _check_size(text, path.name)
        documents = [document for document in yaml.load_all(text, _Loader) if document is not None]
    except TilestreamError:
        raise
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        advice = " Indent with spaces." if "'\\t'" in str(error.problem) else ""
        raise TilestreamError(f"{path.name}, line {line}: {error.problem}.{advice}") from None
    except (yaml.YAMLError, ValueError):
        raise TilestreamError(f"{path.name} is not a YAML config.") from None
    if len(documents) != 1:
        raise TilestreamError(f"{path.name} holds {len(documents) or 'no'} YAML documents, and a config is one.")
    return documents[0]


def _decode(content: bytes, name: str) -> str:
    # YAML's encoding is detected as JSON's is: by a byte-order mark, or by the zeros around the first character.
    try:
        text = content.decode(json.detect_encoding(content))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise TilestreamError(f"{name}, line {line}: this is not UTF-8 or UTF-16 text. Save it as UTF-8.") from None
    return re.sub(r"[ \t]+(?=\r|$)", "", text.replace("\N{NO-BREAK SPACE}", " ").rstrip("\x1a"), flags=re.M)


def _check_size(text: str, name: str) -> None:
    """Measure the document from its events, before anything is built or any alias expanded."""
    anchors: dict[str | None, tuple[int, int]] = {}
    opened: list[list[Any]] = []  # For each open collection: its anchor, the values before it, and its height.
    values = 0
    for event in yaml.parse(text, _Loader):
        size, height = 0, 0
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append([event.anchor, values, 0])
            anchors[event.anchor], size = (MAX_VALUES, 0), 1  # An alias to it from within would never end.
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before, height = opened.pop()
            anchors[anchor] = values - before, (height := height + 1)
        elif isinstance(event, yaml.AliasEvent):
            size, height = anchors.get(event.anchor, (1, 0))
        elif isinstance(event, yaml.ScalarEvent):
            size = 1
        values += size
        if opened:
            opened[-1][2] = max(opened[-1][2], height)
        if values > MAX_VALUES or len(opened) + height > MAX_DEPTH:
            limit = f"{MAX_VALUES:,} values" if values > MAX_VALUES else f"{MAX_DEPTH} levels of nesting"
            raise TilestreamError(f"{name} has over {limit}, aliases included, which is the limit for a config.")
