"""The operators and functions of an expression. Values are float64 or boolean, and NaN means nodata."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, Literal, NamedTuple

import numpy as np

MANY = 1000


class Operation(NamedTuple):
    function: Callable[..., Any]
    min_args: int = 1
    max_args: int = 1
    """How many arguments it takes."""
    gives: Literal["number", "truth", "choice"] = "number"
    """A choice gives one of its last two arguments."""


def _carrying(function: Callable[..., Any], *arguments: Any) -> Any:
    """Propagate nodata through a function that would otherwise lose it."""
    return _blanked(function(*arguments), *arguments)


def _blanked(result: Any, *arguments: Any) -> Any:
    for argument in arguments:
        if np.result_type(argument).kind == "f" and (gaps := np.isnan(argument)).any():
            result = np.where(gaps, np.nan, result)
    return result


def _real(function: np.ufunc) -> Operation:
    # As booleans, true + true would be true.
    return Operation(partial(function, dtype=np.float64), function.nin, function.nin)


def _test(function: Callable[..., Any], min_args: int = 2, max_args: int = 2) -> Operation:
    return Operation(partial(_carrying, function), min_args, max_args, "truth")


def _fold(function: np.ufunc, *arguments: Any) -> Any:
    return reduce(partial(function, dtype=np.float64), arguments)


def _mean(*arguments: Any) -> Any:
    return _fold(np.add, *arguments) / len(arguments)


def _clip(value: Any, low: Any, high: Any) -> Any:
    return _fold(np.minimum, _fold(np.maximum, value, low), high)


def _is_in(value: Any, *choices: Any) -> Any:
    return reduce(np.logical_or, (value == choice for choice in choices))


def _where(condition: Any, chosen: Any, otherwise: Any) -> Any:
    return _blanked(np.where(condition, chosen, otherwise), condition)


def _fill(value: Any, otherwise: Any) -> Any:
    return np.where(np.isfinite(value), value, otherwise)


def _normalised(first: Any, second: Any) -> Any:
    total = first + second
    return (first - second) / (total if total.all() else np.where(total, total, np.nan))


OPERATORS = {
    "+": _real(np.add),
    "-": _real(np.subtract),
    "*": _real(np.multiply),
    "/": _real(np.divide),
    "//": _real(np.floor_divide),
    "%": _real(np.remainder),
    "**": Operation(partial(_carrying, _real(np.power).function), 2, 2),
    "<": _test(np.less),
    "<=": _test(np.less_equal),
    ">": _test(np.greater),
    ">=": _test(np.greater_equal),
    "==": _test(np.equal),
    "!=": _test(np.not_equal),
    "&": _test(np.logical_and),
    "|": _test(np.logical_or),
    "~": _test(np.logical_not, 1, 1),
    "negative": _real(np.negative),
    "positive": _real(np.positive),
    "normalised": Operation(_normalised, 2, 2),
}

_AS_IN_NUMPY = "abs sign sqrt exp log log2 log10 floor ceil sin cos tan arcsin arccos arctan arctan2 tanh"
FUNCTIONS = {name: _real(getattr(np, name)) for name in _AS_IN_NUMPY.split()} | {
    "round": _real(np.rint),
    "hypot": Operation(partial(_carrying, _real(np.hypot).function), 2, 2),
    "min": Operation(partial(_fold, np.minimum), 2, MANY),
    "max": Operation(partial(_fold, np.maximum), 2, MANY),
    "mean": Operation(_mean, 2, MANY),
    "clip": Operation(_clip, 3, 3),
    "isin": _test(_is_in, 2, MANY),
    "bit": _test(lambda value, place: np.floor(value / np.exp2(place, dtype=np.float64)) % 2 == 1),
    "where": Operation(_where, 3, 3, "choice"),
    "fill": Operation(_fill, 2, 2, "choice"),
    "valid": Operation(np.isfinite, gives="truth"),
}
SYNONYMS = {"minimum": "min", "maximum": "max"}
CONSTANTS = {"pi": np.pi, "nodata": np.nan}
OPERATIONS = OPERATORS | FUNCTIONS
