"""Finished results."""

from __future__ import annotations

import os
from typing import Any

import rioxarray  # noqa: F401  (it adds the .rio accessor)
import xarray as xr

from tilestream.io.destination import locate
from tilestream.io.store import finished_record
from tilestream.steps.base import Model, parse_model


class Result(xr.Dataset):
    """A result's arrays as a lazy Dataset, with what the run recorded."""

    __slots__ = ()

    @property
    def summary(self) -> dict[str, dict[str, Any]]:
        """Each step's summary, by the name of its main array."""
        return {entry["arrays"][0]: entry["summary"] for entry in self.attrs["tilestream"]["steps"]}

    @property
    def models(self) -> dict[str, Model]:
        """Each step's fitted model, by the name of its main array."""
        return {entry["arrays"][0]: parse_model(entry["model"]) for entry in self.attrs["tilestream"]["steps"]}


def open_result(path: str | os.PathLike[str]) -> Result:
    """Open a finished result. Labels stay integers, with nodata at their type's largest value."""
    store = locate(path)
    finished_record(store)
    dataset = xr.open_zarr(
        store.url, mask_and_scale=False, decode_coords="all", consolidated=True, **store.zarr_options
    )
    result = Result(dataset.data_vars, dataset.coords, dataset.attrs)
    result.encoding["source"] = store.url
    return result
