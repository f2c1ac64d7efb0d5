"""Parsing an expression into operations in postfix order.

Precedence, from lowest to highest: or, and, not, comparisons, + and -, * / // and %, unary signs and ~, and **.
"""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from tilestream.errors import TilestreamError, suggestion
from tilestream.reading.expressions.operations import CONSTANTS, FUNCTIONS, MANY, OPERATIONS, SYNONYMS

MAX_CHARACTERS = 4000
MAX_DEPTH = 50
MAX_OPERATIONS = 2 * MAX_CHARACTERS
"""A chain such as a < b < c repeats its middle, so nested chains could otherwise double at each level."""

_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    | (?P<word>[^\W\d]\w*)
    | (?P<quoted>"[^"]+"|'[^']+')
    | (?P<sign>\*\*|//|[<>=!]=|\S)""",
    re.VERBOSE,
)
_WORDS = {"and": "&", "or": "|", "not": "not"}
_NOT, _COMPARISON, _SIGN = 3, 4, 7
_BINDING = {"|": 1, "&": 2, "+": 5, "-": 5, "*": 6, "/": 6, "//": 6, "%": 6, "**": 8}
_BINDING |= dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), _COMPARISON)
_PREFIXES = {"not": (_NOT, "~"), "~": (_SIGN, "~"), "-": (_SIGN, "negative"), "+": (_SIGN, "positive")}
_ADVICE = {
    "=": "Compare with ==.",
    "^": "Write a power with **.",
    "!": "Negate with ~ or not.",
    "[": "Name a band by its name or as band1, band2 and so on.",
    "if": "Choose with where(CONDITION, A, B).",
    "in": "Write isin(A, 1, 2).",
}


class Name(NamedTuple):
    word: str
    scene: str = ""
    """The name before the dot, as in before.nir."""
    pair: tuple[str, ...] = ()
    """The bands of nd(A, B)."""


class Call(NamedTuple):
    operation: str
    arguments: int


Part = float | Name | Call


@dataclass(frozen=True)
class Expression:
    text: str
    parts: tuple[Part, ...]

    @property
    def names(self) -> list[Name]:
        return list(dict.fromkeys(part for part in self.parts if isinstance(part, Name)))

    @property
    def sees_nodata(self) -> bool:
        """Whether it tests for nodata, so that each band needs its own validity mask."""
        return any(isinstance(part, Call) and part.operation in ("fill", "valid") for part in self.parts)

    @property
    def is_mask(self) -> bool:
        """Whether it is a test, or a choice between a test and another, 0, 1 or nodata."""
        kinds: list[str] = []
        for part in self.parts:
            if not isinstance(part, Call):
                kinds.append("either" if isinstance(part, float) and (part in (0, 1) or math.isnan(part)) else "number")
                continue
            kind: str = OPERATIONS[part.operation].gives
            if kind == "choice":
                kind = next(one for one in ("number", "truth", "either") if one in kinds[-2:])
            kinds[-part.arguments :] = [kind]
        return kinds == ["truth"]


def parse(text: str) -> Expression:
    if len(text) > MAX_CHARACTERS:
        raise TilestreamError(f"The expression has {len(text):,} characters, and the limit is {MAX_CHARACTERS:,}.")
    return Expression(text, _Parser(text).whole())


class _Token(NamedTuple):
    kind: str
    text: str
    place: int


def _tokens(text: str) -> Iterator[_Token]:
    for match in _TOKEN.finditer(text):
        sign = _WORDS.get(match[0].lower())
        yield _Token("sign" if sign else str(match.lastgroup), sign or match[0], match.start())
    yield _Token("end", "", len(text))


class _Parser:
    def __init__(self, text: str) -> None:
        self.text, self.depth = text, 0
        self.ahead = list(_tokens(text))[::-1]
        self.parts: list[Part] = []

    @property
    def next(self) -> _Token:
        return self.ahead[-1]

    def whole(self) -> tuple[Part, ...]:
        self.expression()
        if self.next.kind != "end":
            raise self.unexpected("an operator")
        return tuple(self.parts)

    def expression(self, looser: int = 0) -> None:
        """Parse while the operators have a higher precedence than `looser`."""
        with self.nested():
            self.operand()
            middle: list[Part] = []
            while (binding := _BINDING.get(sign := self.next.text, 0)) > looser:
                self.ahead.pop()
                chained = middle if binding == _COMPARISON else []
                self.parts += chained
                start, first = len(self.parts), self.next
                self.expression(_SIGN if sign == "**" else binding)
                if sign in ("&", "|"):
                    self.refuse_bits(self.parts[start - 1], first, self.parts[start:])
                middle = self.parts[start:] if binding == _COMPARISON else []
                self.parts += [Call(sign, 2)] + [Call("&", 2)] * bool(chained)
                if len(self.parts) > MAX_OPERATIONS:
                    raise TilestreamError(f"The expression has over {MAX_OPERATIONS:,} operations, the limit.")

    def refuse_bits(self, left: Part, first: _Token, right: list[Part]) -> None:
        """In other tools qa & 8 tests a bit. Here it would be a logical and, so it is refused."""
        if isinstance(left, float) or (first.kind == "number" and not any(isinstance(part, Name) for part in right)):
            raise TilestreamError(
                "& and | join tests, not numbers. Test a bit with bit(A, 3), or a list with isin(A, 1, 2)."
            )

    def operand(self) -> None:
        if self.took("("):
            self.expression()
            self.expect(")")
        elif self.next.text in _PREFIXES:
            binding, operation = _PREFIXES[self.ahead.pop().text]
            self.expression(binding)
            self.parts.append(Call(operation, 1))
        elif self.next.kind == "number":
            self.parts.append(float(self.ahead.pop().text))
        elif self.next.kind == "word" and self.next.text in CONSTANTS:
            self.parts.append(CONSTANTS[self.ahead.pop().text])
        else:
            self.named()

    def named(self) -> None:
        scene, word = "", self.word("a number, a name or '('")
        if self.took("."):
            scene, word = word, self.word("a band's name")
        if not self.took("("):
            self.parts.append(Name(word, scene))
        elif word.lower() == "nd":
            first = self.band()
            self.expect(",")
            self.parts.append(Name("nd", scene, (first, self.band())))
            self.expect(")")
        else:
            self.call(f"{scene}.{word}" if scene else word)

    def call(self, word: str) -> None:
        name = SYNONYMS.get(word.lower(), word.lower())
        if name not in FUNCTIONS:
            raise TilestreamError(f"There is no function '{word:.60}'. {suggestion(name, [*FUNCTIONS, 'nd'])}")
        count, (_, low, high, _) = 0, FUNCTIONS[name]
        while not count or self.took(","):
            self.expression()
            count += 1
        self.expect(")")
        if not low <= count <= high:
            wanted = f"{low} to {high:,} arguments" if high == MANY else f"{low} argument{'s' * (low > 1)}"
            raise TilestreamError(f"{name} takes {wanted}, not {count:,}.")
        self.parts.append(Call(name, count))

    def band(self) -> str:
        return self.ahead.pop().text if self.next.text.isdecimal() else self.word("a band's name or number")

    def word(self, wanted: str) -> str:
        if self.next.kind not in ("word", "quoted"):
            raise self.unexpected(wanted)
        token = self.ahead.pop()
        return token.text[1:-1] if token.kind == "quoted" else token.text

    def took(self, sign: str) -> bool:
        return self.next.text == sign and bool(self.ahead.pop())

    def expect(self, sign: str) -> None:
        if not self.took(sign):
            raise self.unexpected(f"'{sign}'")

    def unexpected(self, wanted: str) -> TilestreamError:
        kind, text, place = self.next
        before = " ".join(self.text[:place].split())[-30:]
        where = f"after {before!r}" if before else "at its start"
        found = "it ends there" if kind == "end" else f"has {text[:30]!r} at character {place + 1}"
        return TilestreamError(f"The expression needs {wanted} {where}, but {found}. {_ADVICE.get(text, '')}".strip())

    @contextmanager
    def nested(self) -> Iterator[None]:
        if self.depth > MAX_DEPTH:
            raise TilestreamError(f"The expression is nested over {MAX_DEPTH} deep, the limit. Split it into steps.")
        self.depth += 1
        yield
        self.depth -= 1
