"""Every option of a run."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator, Field

from tilestream.engine.resources import Running
from tilestream.errors import redact
from tilestream.options.parameters import CommaSeparated, Parameters
from tilestream.reading.options import Reading


class Writing(Parameters):
    heading: ClassVar = "Output"

    overwrite: bool = Field(default=False, description="Replace an earlier result, once the new one is complete.")
    report: bool = Field(default=True, description="Write OUT.html, a page that shows the result.")
    vectors: Annotated[tuple[Literal["geojson", "parquet"], ...], CommaSeparated] = Field(
        default=(), description="More formats for the tables, in addition to GeoPackage."
    )
    partitioned: bool = Field(
        default=False,
        description="In place of a GeoPackage, let the workers write each table as a folder of GeoParquet files, "
        "OUT.zarr/NAME.parquet.",
    )
    zarr_format: Annotated[Literal[2, 3], BeforeValidator(lambda value: {"2": 2, "3": 3}.get(str(value), value))] = (
        Field(default=2, description="The Zarr format. GDAL reads format 3 only from its version 3.12.")
    )


class RunOptions(Writing, Running, Reading):
    def recorded(self) -> dict[str, Any]:
        """The options that affect the result, as its record holds them."""
        reading = self.model_dump(include=set(Reading.model_fields), exclude_defaults=True)
        return {key: redact(str(value)) for key, value in reading.items()}
