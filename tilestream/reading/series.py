"""Opening a source for a step that can take all its dates at once."""

from dataclasses import replace
from itertools import chain
from typing import Any

from tilestream.errors import TilestreamError
from tilestream.messages.guesses import guess
from tilestream.reading.dates import SeveralTimes, date_in, is_range, is_within
from tilestream.reading.options import Reading
from tilestream.reading.scene import Scene
from tilestream.reading.sources import as_scene, as_series
from tilestream.storage.paths import short_name


def as_dated_scene(source: Any, reading: Reading, by_date: bool) -> Scene:
    """One scene or, if the source has several dates of one place, the first date with all of them as its `series`.

    With `by_date`, files that could also be bands or parts of one scene are dates too.
    """
    if by_date and (reading.composite or reading.time == "all"):
        raise TilestreamError("--by-date keeps the dates apart, so it cannot go with --composite or --time all.")
    several = isinstance(source, list | tuple) and len(source) > 1
    if several and by_date:
        return _holding(as_series(source, reading))
    try:
        scene = as_scene(source, reading)
    except SeveralTimes as cube:
        return _holding(as_series(source, reading) if several else _steps(source, reading, cube))
    except TilestreamError as error:
        if "--composite" not in error.message or len(series := as_series(source, reading)) == 1:
            raise
        return _holding(series)
    dates = {date_in(short_name(one)) for one in scene.origins if isinstance(one, str)} - {""}
    stacked = scene.form.endswith(" files") and len(dates) > 1
    if by_date or (stacked and is_range(reading.time)):
        return _holding(as_series(source, reading))
    if stacked and not reading.band_names:
        guess(f"The {len(dates)} dates of {scene.name} are taken as bands. For a row for each date, give --by-date.")
    return scene


def _steps(source: Any, reading: Reading, cube: SeveralTimes) -> list[Scene]:
    """Each step of a time axis, even where a day has several or the axis holds plain numbers."""
    dates = list(cube.dates({"mask": reading.mask} if reading.mask else {}))
    dates = [one for one in dates if not is_range(reading.time) or is_within(one.word[:10], str(reading.time))]
    daily = len({one.word[:10] for one in dates}) == len(dates) and all(date_in(one.word) for one in dates)
    readings = (type(reading)(**reading.given() | one.options) for one in dates)
    return [
        replace(as_scene(source, own), date=one.word[:10] if daily else one.word)
        for one, own in zip(dates, readings, strict=True)
    ]


def _holding(series: list[Scene]) -> Scene:
    origins = {id(one): one for one in chain.from_iterable(scene.origins for scene in series)}
    return replace(series[0], series=series, origins=tuple(origins.values()), labels=None)
