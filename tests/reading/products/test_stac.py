"""STAC items, whose assets all lie on the disk."""

import json
from datetime import datetime
from pathlib import Path

import numpy as np
import pystac
import pytest
import shapely
import zarr

import tilestream as ts
from tests.products import NDWI, first_pixel, flat, grid, stac_item
from tests.scenes import segment, speckle, write_raster
from tilestream.reading.sources import as_scene

RAISED = {"nodata": 0, "scale": 1e-4, "offset": -0.1}


def asset(folder, name, value, **about):
    write_raster(folder / name, flat(value) if np.isscalar(value) else value)
    return {"href": f"./{name}", "type": "image/tiff; application=geotiff", **about}


def described(version, common_name):
    if version == "1.0":
        return {"eo:bands": [{"common_name": common_name}], "raster:bands": [RAISED]}
    return {"bands": [{"eo:common_name": common_name}], "nodata": 0, "raster:scale": 1e-4, "raster:offset": -0.1}


@pytest.mark.parametrize("version", ["1.0", "1.1"])
def test_an_item_is_a_scene_as_a_file_a_folder_or_an_object(tmp_path, version):
    assets = {
        "a": asset(tmp_path, "x.tif", 1600, **described(version, "green")),
        "b": asset(tmp_path, "y.tif", flat(1200, 6), **described(version, "nir08")),
        "angle": asset(tmp_path, "z.tif", 5),
        "lost": {"href": "./lost.tif", **described(version, "red")},
        "visual": asset(tmp_path, "v.tif", speckle((3, 12, 12))),
    }
    write_raster(tmp_path / "y.tif", flat(1200, 6), **grid(20))
    path = stac_item(tmp_path / "item.json", assets)
    item = pystac.Item.from_file(path)
    for source in (path, tmp_path, item, [item], pystac.ItemCollection([item])):
        np.testing.assert_allclose(ts.open_scene(source, band="ndwi"), np.full((1, 12, 12), NDWI), rtol=1e-5)
    assert [band.name for band in as_scene(path).main().bands] == ["a", "b", "lost"]
    assert segment(ts.Calc(expression="nir08 < green"), item).arrays["calc"].all()
    with pytest.raises(ts.TilestreamError, match=r"lost\.tif"):
        first_pixel(path, "red")


@pytest.mark.parametrize(
    ("raised", "applied", "offset", "guess"),
    [(1000, False, -0.1, None), (0, True, 0, None), (0, True, -0.1, None), (0, False, -0.1, "too low")],
)
def test_earth_searchs_offset_is_applied_once(tmp_path, recwarn, raised, applied, offset, guess):
    about = {"raster:bands": [RAISED | {"offset": offset}]}
    assets = {"green": asset(tmp_path, "B03.tif", 600 + raised, **about)}
    assets["nir"] = asset(tmp_path, "B08.tif", 200 + raised, **about)
    facts = {"s2:processing_baseline": "04.00", "earthsearch:boa_offset_applied": applied}
    for source in (stac_item(tmp_path / "item.json", assets, **facts), tmp_path, tmp_path / "*.tif"):
        assert first_pixel(source, "ndwi") == pytest.approx(NDWI)
        assert [guess in one for one in as_scene(source).guesses] == [True] * bool(guess)


def test_an_items_word_on_a_band_comes_before_its_files_name(tmp_path):
    files = {"green": ("B03.tif", 600), "nir": ("B04.tif", 200), "pan": ("B08.tif", 900)}
    assets = {key: asset(tmp_path, *file, **{"eo:bands": [{"common_name": key}]}) for key, file in files.items()}
    for source in (stac_item(tmp_path / "item.json", assets), tmp_path):
        assert first_pixel(source, "ndwi") == pytest.approx(NDWI)


def test_an_asset_gives_all_its_bands_whether_or_not_they_are_listed(tmp_path):
    pixels = speckle((2, 12, 12))
    for about in ({}, {"eo:bands": [{"name": "one"}, {"name": "two"}]}):
        item = stac_item(tmp_path / "item.json", {"image": asset(tmp_path, "a.tif", pixels, **about)})
        np.testing.assert_array_equal(ts.open_scene(item), pixels)


@pytest.mark.parametrize("about", [{"raster:bands": [{"scale": "x"}]}, {"raster:scale": 0}, {"bands": 5}], ids=str)
def test_a_malformed_item_is_named(tmp_path, about):
    with pytest.raises(ts.TilestreamError, match="The STAC item odd is malformed"):
        ts.open_scene(stac_item(tmp_path / "odd.json", {"nir": asset(tmp_path, "a.tif", 1, **about)}))


def test_a_search_that_found_nothing_says_so(tmp_path):
    (tmp_path / "found.json").write_text('{"type": "FeatureCollection", "features": []}')
    with pytest.raises(ts.TilestreamError, match="holds no STAC item"):
        ts.open_scene(tmp_path / "found.json")


def test_an_assets_address_may_be_quoted(tmp_path):
    href = write_raster(tmp_path / "a b.tif", flat(7)).as_uri()
    assert first_pixel(stac_item(tmp_path / "item.json", {"nir": {"href": href}}), "nir") == 7


def test_an_items_one_zarr_store_is_its_scene(tmp_path):
    zarr.create_array(tmp_path / "product.zarr", data=speckle())
    item = stac_item(tmp_path / "item.json", {"product": {"href": "product.zarr"}})
    np.testing.assert_array_equal(ts.open_scene(item)[0], speckle())


def test_an_item_with_no_raster_names_its_assets(tmp_path):
    with pytest.raises(ts.TilestreamError, match=r"no asset that is a GeoTIFF.*cloud"):
        ts.open_scene(stac_item(tmp_path / "item.json", {"cloud": {"href": "./points.laz"}}))


@pytest.mark.filterwarnings("ignore:.*a file of another name")
def test_real_items_name_their_bands(data, tmp_path):
    """Each address is turned to the disk before the item is opened."""
    for file in sorted((data / "products" / "stac_items").iterdir()):
        document, folder = json.loads(file.read_text()), tmp_path / file.stem
        for one in document["assets"].values():
            one["href"] = str(folder / Path(one["href"].partition("?")[0]).name)
            if one["href"].lower().endswith(".tif"):
                write_raster(Path(one["href"]), flat(600))
        scene = as_scene(document | {"links": []})
        assert scene.has("red", "green", "blue", "nir", "swir1", "swir2"), file.name
        assert all(band.role for band in scene.main().bands), file.name


def test_bands_inherit_from_their_item_and_its_collection(tmp_path):
    image = asset(tmp_path, "a.tif", np.stack([flat(1600), flat(1200)]))
    bands = [{"name": "one", "eo:common_name": "green"}, {"name": "two", "eo:common_name": "nir"}]
    scales = {"raster:scale": 1e-4, "raster:offset": -0.1}
    for own in ({}, {"bands": [{"name": "one"}, {"name": "two"}]}):
        item = stac_item(tmp_path / "item.json", {"image": image | own}, bands=bands, **scales)
        assert first_pixel(item, "ndwi") == pytest.approx(NDWI)
    (tmp_path / "collection.json").write_text(json.dumps({"item_assets": {"image": {"bands": bands, **scales}}}))
    document = json.loads(stac_item(item, {"image": image}).read_text())
    document["links"] = [{"rel": "collection", "href": "collection.json"}, {"rel": "self", "href": str(item)}]
    assert first_pixel(document, "ndwi") == pytest.approx(NDWI)


def test_roles_tell_the_scene_from_its_masks_and_previews(tmp_path):
    assets = {
        "small": asset(tmp_path, "a.tif", flat(1, 3), roles=["overview"]),
        "image": asset(tmp_path, "b.tif", 7, roles=["data", "visual"]),
        "seen": asset(tmp_path, "c.tif", 1, roles=["data", "data-mask"], bands=[{"center_wavelength": 0.5}]),
    }
    scene = as_scene(stac_item(tmp_path / "item.json", assets))
    assert [(band.name, band.apart) for band in scene.bands] == [("image", False), ("seen", True)]


def test_radiance_is_converted_where_the_item_gives_the_sunlight(tmp_path):
    about = {"raster:scale": 0.5, "unit": "W/m2/sr/um", "eo:solar_illumination": 1000}
    assets = {"nir": asset(tmp_path, "a.tif", 100, **about)}
    item = stac_item(tmp_path / "item.json", assets, **{"view:sun_elevation": 30})
    assert first_pixel(item, "nir + 0") == pytest.approx(np.pi * 50 * 0.9908**2 / 500, rel=0.002)  # 1 March
    with pytest.warns(ts.TilestreamWarning, match="holds radiance"):
        assert as_scene(stac_item(item, assets)).bands[0].quantity == ""


def test_a_static_catalogue_gives_the_items_of_a_place(tmp_path):
    catalogue = pystac.Catalog("all", "Two tiles")
    for number in range(2):
        item = pystac.Item(f"t{number}", None, [15 + number, 37, 15.5 + number, 38], datetime(2023, 6, 1), {})
        item.geometry = shapely.geometry.mapping(shapely.box(*item.bbox))
        item.add_asset("nir", pystac.Asset(str(tmp_path / f"{number}.tif")))
        catalogue.add_item(item)
    write_raster(tmp_path / "0.tif", flat(7))
    catalogue.normalize_and_save(str(tmp_path / "stac"), pystac.CatalogType.SELF_CONTAINED)
    box = {"bbox": (500_000, 4_099_900, 500_100, 4_100_000), "bbox_crs": 32633}
    assert first_pixel(tmp_path / "stac" / "catalog.json", "nir", **box) == 7


def test_a_page_whose_rest_is_out_of_reach_says_so(tmp_path):
    item = json.loads(stac_item(tmp_path / "item.json", {"nir": asset(tmp_path, "a.tif", 7)}).read_text())
    (tmp_path / "page.json").write_text(
        json.dumps({"type": "FeatureCollection", "features": [item], "numberMatched": 3})
    )
    with pytest.warns(ts.TilestreamWarning, match="Only 1 of the 3"):
        assert first_pixel(tmp_path / "page.json", "nir") == 7
