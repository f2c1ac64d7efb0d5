"""A Gaussian blur that leaves nodata out, and gives the same bits at any tiling.

A pixel becomes the weighted mean of the valid pixels around it (normalised convolution), and what lies beyond the array
counts as not valid. Each sum is taken in one fixed order, so a pixel's result depends only on the pixels within
`blur_radius` of it: a tile read with that halo, as far as the scene reaches, agrees with the whole scene.
"""

import math

import numpy as np

from tilestream.kernels.compiling import kernel

_LARGEST = 1e38
"""Two of these still add up within float32."""


def blur_radius(sigma: float) -> int:
    """The halo that the blur needs: three standard deviations."""
    return math.ceil(3 * sigma)


def blur(values: np.ndarray, valid: np.ndarray, sigma: float, cols: slice = slice(None)) -> np.ndarray:
    """Blur a (row, col) array of any real dtype into a new float32 one, which is 0 where a pixel is not valid.

    It needs almost no memory other than its result. A sigma of 0 only converts. Of the result, only `cols` are kept.
    """
    left, right, _ = cols.indices(values.shape[1])
    if not valid.any():
        return np.zeros((len(values), right - left), np.float32)
    steps = np.arange(1, blur_radius(sigma) + 1)
    tail = np.array([math.exp(-0.5 * min(step / sigma, 100) ** 2) for step in steps.tolist()])
    weights = (np.append(1, tail) / (1 + 2 * tail.sum())).astype(np.float32)
    result = np.empty((len(values), right - left), np.float32)
    _blur(np.ascontiguousarray(values), np.ascontiguousarray(valid).view(np.uint8), weights, left, result)
    return result


@kernel
def _blur(values: np.ndarray, valid: np.ndarray, weights: np.ndarray, left: int, result: np.ndarray) -> None:
    height, width = values.shape
    radius = weights.size - 1
    span = 2 * radius + 1
    # A ring buffer of the rows within reach: their values with nodata as 0, and their validity as 1 or 0.
    pixels, present = np.zeros((span, width), np.float32), np.ones((span, width), np.float32)
    line = np.zeros(width + 2 * radius, np.float32)
    sums, partial, full = np.empty(width, np.float32), np.empty(width, np.float32), np.empty(width, np.float32)
    # Far from nodata every row has the same total weights, which halves the work.
    _convolve(present, 0, weights, line, full)
    present[:] = 0
    whole_rows = 0
    for ahead in range(height + radius):
        slot, row = ahead % span, ahead - radius
        if ahead < height:
            whole_rows = whole_rows + 1 if _load(values[ahead], valid[ahead], pixels[slot]) else 0
            if whole_rows <= span:
                _load(valid[ahead], valid[ahead], present[slot])
        else:
            pixels[slot], present[slot], whole_rows = 0, 0, 0
        if row >= 0:
            _convolve(pixels, row, weights, line, sums)
            if whole_rows < span:
                _convolve(present, row, weights, line, partial)
            totals = partial if whole_rows < span else full
            _divide(sums[left:], totals[left:], valid[row, left:], result[row])


@kernel
def _load(values: np.ndarray, valid: np.ndarray, pixels: np.ndarray) -> bool:
    """Put a row in the ring, and say whether all of it is valid."""
    whole, limit = np.uint8(1), np.float32(_LARGEST)
    for col in range(values.size):
        value = min(max(np.float32(values[col]), -limit), limit)
        pixels[col] = value if valid[col] else np.float32(0)
    for col in range(valid.size):
        whole = np.uint8(whole & valid[col])
    return bool(whole)


@kernel
def _convolve(ring: np.ndarray, row: int, weights: np.ndarray, line: np.ndarray, out: np.ndarray) -> None:
    """Convolve down the ring buffer into the middle of `line`, whose ends stay 0, and then along it."""
    span, width = ring.shape
    radius = weights.size - 1
    places = np.empty(span, np.uint64)
    for step in range(span):
        places[step] = (row - radius + step) % span * width
    _weigh(ring.reshape(-1), places, weights, line[radius : radius + width])
    for step in range(span):
        places[step] = step
    _weigh(line, places, weights, out)


@kernel
def _weigh(source: np.ndarray, places: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """The weighted sum of the stretches of `source` that start at `places`, from the middle one outwards.

    Three pairs at a time save loads and stores. Unsigned places need no test for wrapping, so the loops vectorise.
    """
    radius, width = weights.size - 1, np.uint64(out.size)
    middle, weight = places[radius], weights[0]
    for col in range(width):
        out[col] = weight * source[middle + col]
    for step in range(1, radius - 1, 3):
        near, mid, far = weights[step], weights[step + 1], weights[step + 2]
        a, b, c = places[radius - step], places[radius - step - 1], places[radius - step - 2]
        x, y, z = places[radius + step], places[radius + step + 1], places[radius + step + 2]
        for col in range(width):
            total = out[col] + near * (source[a + col] + source[x + col])
            total += mid * (source[b + col] + source[y + col])
            out[col] = total + far * (source[c + col] + source[z + col])
    for step in range(radius - radius % 3 + 1, radius + 1):
        a, x, weight = places[radius - step], places[radius + step], weights[step]
        for col in range(width):
            out[col] += weight * (source[a + col] + source[x + col])


@kernel
def _divide(sums: np.ndarray, totals: np.ndarray, valid: np.ndarray, out: np.ndarray) -> None:
    for col in range(out.size):
        mean = sums[col] / totals[col]
        out[col] = mean if valid[col] else np.float32(0)
