"""The report: one self-contained HTML page."""

from pathlib import Path
from typing import Any

from tilestream.drawing.colours import Style
from tilestream.geo.ruler import Ruler
from tilestream.messages.wording import brief
from tilestream.report.previews import Previews
from tilestream.steps import STEPS
from tilestream.steps.shared.base import parse_model
from tilestream.tiling.window import Window
from tilestream.writing.readback import Stored

MAX_ROWS = 80


def render(result: Stored, previews: Previews) -> str:
    import jinja2

    source = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    template = jinja2.Template(
        source, autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    return template.render(
        record=result.record,
        facts=_facts(result, previews),
        shape=result.grid.shape,
        previews=previews,
        windows={key: Window(*edges) for key, edges in previews["windows"].items()},
        steps=[_section(result, entry, previews) for entry in result.record["steps"]],
    )


def _facts(result: Stored, previews: Previews) -> dict[str, str]:
    grid, ruler = result.grid, Ruler(result.grid)
    facts = {"Size": f"{grid.shape[1]:,} × {grid.shape[0]:,} pixels"}
    if grid.crs:
        facts |= {"Pixel": f"{ruler.pixels(1) ** -0.5:.3g} m", "CRS": grid.crs_name}
    if previews["scene"]:
        facts["Shown"] = ", ".join(band or "band 1" for band in previews["bands"])
    for key, value in result.record["reading"].items():
        parts = value if isinstance(value, list | tuple) else [value]
        facts[key.replace("_", " ").capitalize()] = ", ".join(map(str, parts))
    return facts


def _section(result: Stored, entry: dict[str, Any], previews: Previews) -> dict[str, Any]:
    model = parse_model(entry["model"])
    # Lists of numbers are what the charts and the legend show.
    summary = {
        key: value for key, value in entry["summary"].items() if key == "bands" or not isinstance(value, list | tuple)
    }
    styles = {name: model.style(result.arrays[name].own_name) for name in entry["arrays"]}
    layers = [
        {
            "name": name,
            "description": result.arrays[name].layer.description,
            "pictures": previews["arrays"][name]["pictures"],
            "legend": _legend(result, styles[name], previews["arrays"][name]),
        }
        for name in entry["arrays"]
    ]
    return {
        "title": entry["parameters"]["name"] or entry["kind"],
        "purpose": STEPS[entry["kind"]],
        "opacity": styles[entry["arrays"][0]].opacity,
        "thin": styles[entry["arrays"][0]].thin,
        "layers": layers,
        "crops": [key for key in layers[0]["pictures"] if key != "0"],
        "summary": {key.replace("_", " "): brief(value) for key, value in summary.items()},
        "parameters": {key: brief(value) for key, value in entry["parameters"].items() if value not in (None, [], ())},
        "charts": list(model.figures(entry["summary"])),
    }


def _legend(result: Stored, style: Style, preview: dict[str, Any]) -> list[dict[str, Any]]:
    total = sum(pixels for _, pixels in preview["pixels"]) or 1
    rows = [
        {"colour": colour, "name": style.name(label), "pixels": pixels}
        for (label, pixels), colour in zip(preview["pixels"], preview["colours"], strict=True)
    ]
    if len(rows) > MAX_ROWS:
        rest = rows[MAX_ROWS - 1 :]
        rows[MAX_ROWS - 1 :] = [
            {"colour": None, "name": f"{len(rest)} more", "pixels": sum(row["pixels"] for row in rest)}
        ]
    return [
        row | {"area": _area(row["pixels"], total, Ruler(result.grid)), "share": f"{row['pixels'] / total:.1%}"}
        for row in rows
    ]


def _area(pixels: int, total: int, ruler: Ruler) -> str:
    """In one unit for the whole legend. Where pixels differ in area, every pixel counts as the one at the centre."""
    if not ruler.grid.crs:
        return f"{pixels:,} px"
    size = 1 / ruler.pixels(1)
    unit, metres = ("km²", 1e6) if total * size >= 2e7 else ("ha", 1e4) if total * size >= 2e5 else ("m²", 1)
    return f"{'≈ ' * (not ruler.uniform)}{pixels * size / metres:,.{0 if metres == 1 else 2}f} {unit}"
