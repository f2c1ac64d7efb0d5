"""A hash of what a function does, the same in every process, so that editing the function changes the job.

Pickle and dask's tokens identify an importable function by its name alone, and so miss an edit to it.
"""

import copyreg
import hashlib
import site
import sys
import sysconfig
import uuid
from collections.abc import Iterator
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_LIBRARIES = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
_OF_A_CLASS = ("__dict__", "__weakref__", "__slotnames__", "__firstlineno__", "__dataclass_fields__", "_abc_impl")


def digest(function: Any) -> str:
    """Hash the user's code, with its defaults and everything that it refers to, and the versions of libraries."""
    try:
        return _Digests().of(function).hex()[:16]
    except RecursionError:  # What cannot be compared must count as changed.
        return uuid.uuid4().hex[:16]


class _Digests:
    def __init__(self) -> None:
        self.known: dict[int, tuple[bytes, Any]] = {}
        """Each object is kept, so that its id is not used again."""

    def of(self, value: Any) -> bytes:
        if value is None or type(value) in (bool, int, float, complex, str):
            return hashlib.sha256(ascii(hex(value) if type(value) is int else [value]).encode()).digest()
        if id(value) not in self.known:
            self.known[id(value)] = b"itself", value
            total = hashlib.sha256(type(value).__name__.encode())
            for fact in self._facts(value):
                total.update(fact if isinstance(fact, bytes) else self.of(fact))
            self.known[id(value)] = total.digest(), value
        return self.known[id(value)][0]

    def _facts(self, value: Any) -> Iterator[Any]:
        if type(value) in (list, tuple, dict):
            yield from value.items() if isinstance(value, dict) else value
        elif isinstance(value, set | frozenset):
            yield from sorted(map(self.of, value))
        elif isinstance(value, bytes):
            yield value
        elif type(value) in (np.ndarray, np.memmap):
            yield from _array_facts(value)
        elif isinstance(value, CodeType):
            yield from (value.co_code, value.co_consts, value.co_names, value.co_varnames, value.co_exceptiontable)
        elif isinstance(value, FunctionType):
            yield from _function_facts(value)
        elif isinstance(value, ModuleType):
            yield _version(value.__name__)
        elif isinstance(value, type):
            yield from (_version(value.__module__), value.__qualname__)
            if _is_the_users(value.__module__):
                yield from (value.__bases__, {key: one for key, one in vars(value).items() if key not in _OF_A_CLASS})
        else:
            yield from _object_facts(value)


def _array_facts(array: np.ndarray) -> Iterator[Any]:
    yield str(array.dtype), array.shape
    if array.dtype.names:  # The padding between fields holds anything.
        yield from (array[name] for name in array.dtype.names)
    elif array.dtype.hasobject:
        yield array.tolist()
    else:
        flags: Any = ["external_loop", "buffered", "zerosize_ok"]
        yield from (np.asarray(slab).tobytes() for slab in np.nditer(array, flags, buffersize=2**20, order="C"))


def _function_facts(function: FunctionType) -> Iterator[Any]:
    module = str(function.__globals__.get("__name__"))
    held = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # It is not yet filled.
            held.append(cell.cell_contents)
    if not _is_the_users(module):
        yield from (_version(module), function.__qualname__, held)
        return
    names = sorted(set(_names(function.__code__)))
    used = {name: function.__globals__[name] for name in names if name in function.__globals__}
    yield from (function.__code__, function.__defaults__, function.__kwdefaults__, held, used)
    modules = [one for one in (*held, *used.values()) if isinstance(one, ModuleType) and _is_the_users(one.__name__)]
    for one in modules:
        members = {name: vars(one)[name] for name in names if name in vars(one)}
        yield members
        modules += [m for m in members.values() if isinstance(m, ModuleType) and m not in modules]


def _object_facts(value: Any) -> Iterator[Any]:
    yield type(value)
    # A compiled or cached function, a static method and a property are known by the code that they wrap.
    for key in ("__wrapped__", "fget", "func"):
        with suppress(Exception):
            if isinstance(inner := getattr(value, key), FunctionType):
                yield inner
                if key != "func":
                    return
    try:
        reducer: Any = copyreg.dispatch_table.get(type(value))
        state = reducer(value) if reducer else value.__reduce_ex__(4)
        yield state if isinstance(state, str) else [list(one) if isinstance(one, Iterator) else one for one in state]
    except Exception:  # A lock, an open file or a session has no state to compare.
        yield getattr(value, "__dict__", None)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)


def _is_the_users(module: str) -> bool:
    file = getattr(sys.modules.get(module), "__file__", None)
    if module.partition(".")[0] in (*sys.stdlib_module_names, "tilestream") and module != "__main__":
        return False
    return module == "__main__" or not (file and file.startswith(_LIBRARIES))


def _version(module: str) -> tuple[str, str]:
    return module, str(getattr(sys.modules.get(module.partition(".")[0]), "__version__", ""))
