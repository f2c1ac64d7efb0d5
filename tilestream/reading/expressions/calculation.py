"""An expression as a raster."""

from collections.abc import Iterable, Mapping
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from tilestream.reading.expressions.grammar import Call
from tilestream.reading.expressions.operations import OPERATIONS
from tilestream.reading.expressions.terms import Program, Term
from tilestream.tiling.raster import Block, Layout, Raster
from tilestream.tiling.window import Window

WORKING_BYTES = 4 * 10**6
"""A window is processed in runs of pixels whose intermediate values take this much, to fit the CPU cache."""


class Calculation(Raster):
    """An expression's result. It is nodata where that is not finite in its dtype. As uint8 it is a mask."""

    def __init__(self, program: Program, sources: Mapping[str, Raster], dtype: DTypeLike) -> None:
        layout = Layout.of_all([raster.layout for raster in sources.values()]).plus(np.dtype(dtype).itemsize + 1)
        super().__init__(next(iter(sources.values())).shape, 1, dtype, layout)
        self.program, self.sources = program, sources
        self.terms = list(dict.fromkeys(part for part in program if isinstance(part, Term)))
        height = max(accumulate(1 - part.arguments if isinstance(part, Call) else 1 for part in program))
        self.run = WORKING_BYTES // (8 * (len(self.terms) + height + 3))

    def read(self, window: Window) -> Block:
        blocks = {source: raster.read(window) for source, raster in self.sources.items()}
        values, valid = np.empty(window.pixels, self.dtype), np.empty(window.pixels, bool)
        with np.errstate(all="ignore"):
            for start in range(0, window.pixels, self.run):
                run = slice(start, start + self.run)
                result = self._result({term: _physical(term, blocks[term.source], run) for term in self.terms})
                values[run] = result if self.dtype.kind == "f" else result == 1
                np.isfinite(values[run] if self.dtype.kind == "f" else result, out=valid[run])
        return Block(values.reshape(1, *window.shape), valid.reshape(window.shape), window)

    def parts(self, window: Window) -> Iterable[tuple[Raster, Window]]:
        return ((raster, window) for raster in self.sources.values())

    def _result(self, terms: Mapping[Term, np.ndarray]) -> Any:
        stack: list[Any] = []
        for part in self.program:
            if isinstance(part, Call):
                stack[-part.arguments :] = [OPERATIONS[part.operation].function(*stack[-part.arguments :])]
            else:
                stack.append(terms[part] if isinstance(part, Term) else np.float64(part))
        return stack[0]


def _physical(term: Term, block: Block, run: slice) -> np.ndarray:
    values, valid = block.values[term.band].reshape(-1)[run].astype(np.float64), block.valid.reshape(-1)[run]
    if (term.scale, term.offset) != (1, 0):
        values *= term.scale
        values += term.offset
    if not valid.all():
        values[~valid] = np.nan
    return values
