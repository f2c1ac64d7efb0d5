"""What the trees see of a pixel: its place on a few spectral axes, the means of those around it, and texture.

Bands enter as signed square roots, which even out the noise of dark and bright covers, and are rounded alike on every
processor. A mean commutes with a projection. So examples keep the means of their bands, from which any axes can be
tried, while a scene is projected first, and has fewer planes to blur.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tilestream.kernels.compiling import kernel
from tilestream.methods.blur import blur, blur_radius

CONTEXTS = {"none": (), "near": (1.5,), "wide": (1.5, 4.0, 8.0)}
"""The standard deviations of the Gaussian windows, in pixels. Each context begins with the one before it."""
MAX_AXES = 8
"""Of each kind: principal and discriminant."""
SHRINKAGE = 0.1
"""How far the covariance within classes is drawn towards a sphere, since there may be fewer examples than bands."""
_LARGEST = 1e30

Core = tuple[slice, slice]


def reach(sigmas: Sequence[float]) -> int:
    return blur_radius(max(sigmas, default=0))


class Calibration(NamedTuple):
    """From each band's stored values to those that the model works on."""

    scales: np.ndarray
    offsets: np.ndarray

    def roots(self, values: np.ndarray) -> Iterator[np.ndarray]:
        """Each band's signed square root, as float32."""
        for band, scale, offset in zip(values, self.scales.tolist(), self.offsets.tolist(), strict=True):
            root = np.empty(band.shape, np.float32)
            _signed_root(band.flatten(), scale, offset, root.reshape(-1))
            yield root


class ExampleMeasures(NamedTuple):
    """What is kept of some pixels, before there are any axes."""

    spectra: np.ndarray
    """(pixel, window, band): the roots of the bands, and then their means in each window."""
    textures: np.ndarray
    """(pixel, window)."""

    @classmethod
    def of(
        cls, roots: Iterator[np.ndarray], valid: np.ndarray, sigmas: Sequence[float], at: tuple[np.ndarray, np.ndarray]
    ) -> ExampleMeasures:
        spectra, brightness = [], np.zeros(valid.shape, np.float32)
        for root in roots:
            spectra.append([root[at], *(blur(root, valid, sigma)[at] for sigma in sigmas)])
            brightness += root
        textures = [_deviation(brightness, valid, sigma)[at] for sigma in sigmas]
        return cls(np.array(spectra).T, np.array(textures, np.float32).reshape(len(sigmas), len(at[0])).T)


class SpectralAxes(NamedTuple):
    centre: np.ndarray
    weights: np.ndarray
    """(axis, band)."""

    @classmethod
    def of(cls, spectra: np.ndarray, labels: np.ndarray) -> SpectralAxes:
        """The principal components of some standardised (pixel, band) spectra, and Fisher's discriminant axes."""
        spectra = spectra.astype(float)
        centre, spread = spectra.mean(axis=0), spectra.std(axis=0)
        gains = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 1e-7 * abs(centre))
        standard = (spectra - centre) * gains
        weights = np.vstack([_leading_axes(standard), _discriminant_axes(standard, labels)]) * gains
        return cls(centre.astype(np.float32), weights.astype(np.float32))

    def count(self, windows: int) -> int:
        """The number of features."""
        return len(self.weights) * (windows + 1) + windows

    def of_examples(self, measures: ExampleMeasures, windows: int) -> np.ndarray:
        """The features as (feature, pixel), with the first so many windows."""
        places = (measures.spectra[:, : windows + 1] - self.centre).astype(float) @ self.weights.T
        return np.vstack([places.reshape(len(places), -1).T, measures.textures.T[:windows]]).astype(np.float32)

    def of_pixels(
        self, roots: Iterator[np.ndarray], valid: np.ndarray, sigmas: Sequence[float], core: Core
    ) -> np.ndarray:
        """The same for the core of a block, whose halo is `reach(sigmas)` as far as the scene goes."""
        places, brightness = np.zeros((len(self.weights), *valid.shape), np.float32), np.zeros(valid.shape, np.float32)
        for root, centre, weights in zip(roots, self.centre, self.weights.T, strict=True):
            _add_band(root.reshape(-1), centre, weights.copy(), places.reshape(len(places), -1))
            brightness += root
        if not sigmas:
            return places[:, *core].reshape(len(places), -1)
        features = np.empty((self.count(len(sigmas)), *valid[core].shape), np.float32)
        features[: len(places)] = places[:, *core]
        for window, sigma in enumerate(sigmas):
            for axis, plane in enumerate(places, (window + 1) * len(places)):
                features[axis] = blur(plane, valid, sigma)[core]
            features[window - len(sigmas)] = _deviation(brightness, valid, sigma)[core]
        return features.reshape(len(features), -1)


def _leading_axes(points: np.ndarray) -> np.ndarray:
    """Those along which some centred points vary at all, the widest first. There is always one."""
    _, spreads, axes = np.linalg.svd(points, full_matrices=False)
    return axes[: np.clip(np.count_nonzero(spreads > 1e-6 * spreads[0]), 1, MAX_AXES)]


def _discriminant_axes(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    classes, members = np.unique(labels, return_inverse=True)
    means = np.array([points[labels == one].mean(axis=0) for one in classes])
    residuals = points - means[members]
    variances, axes = np.linalg.eigh(residuals.T @ residuals / len(points))
    whitening = axes / np.sqrt((1 - SHRINKAGE) * variances + SHRINKAGE * max(variances.mean(), 1e-6))
    return _leading_axes((means - means.mean(axis=0)) @ whitening) @ whitening.T


def _deviation(plane: np.ndarray, valid: np.ndarray, sigma: float) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.sqrt(np.maximum(blur(plane * plane, valid, sigma) - blur(plane, valid, sigma) ** 2, 0))


@kernel
def _signed_root(values: np.ndarray, scale: float, offset: float, roots: np.ndarray) -> None:
    for pixel in range(values.size):
        value = values[pixel] * scale + offset
        size = np.float32(abs(value) if abs(value) < _LARGEST else _LARGEST)
        roots[pixel] = math.copysign(np.sqrt(size), np.float32(value))


@kernel
def _add_band(roots: np.ndarray, centre: np.float32, weights: np.ndarray, places: np.ndarray) -> None:
    for axis in range(len(places)):
        place, weight = places[axis], weights[axis]
        for pixel in range(roots.size):
            place[pixel] += weight * (roots[pixel] - centre)
