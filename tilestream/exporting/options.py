"""What an export may change."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from tilestream.options.measures import Length
from tilestream.options.parameters import Parameters, Several


def _as_text(crs: Any) -> Any:
    return crs if crs is None else crs.to_wkt() if hasattr(crs, "to_wkt") else str(crs)


class Exporting(Parameters):
    crs: Annotated[str | None, BeforeValidator(_as_text)] = Field(
        default=None, description="Reproject the array or the table to this CRS, such as EPSG:3857."
    )
    simplify: Length[float] = Field(
        default=0, ge=0, description="Simplify outlines and lines by up to this distance. Shared borders stay shared."
    )
    points: bool = Field(default=False, description="Write a point within each feature in place of its outline.")
    fields: Several[str] | None = Field(
        default=None, description="The columns to keep, in order. In a CSV file, geometry counts as one."
    )
