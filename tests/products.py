"""Small products, laid out as their makers' specifications say."""

import json
from pathlib import Path

import numpy as np
from affine import Affine

import tilestream as ts
from tests.scenes import write_raster

L8 = "LC08_L1TP_041027_20150604_20170226_02_T1"
GREEN, NIR = 0.06, 0.02
NDWI = 0.5


def grid(metres=10, left=500_000, top=4_100_000):
    return {"transform": Affine(metres, 0, left, 0, -metres, top)}


def flat(value, side=12, dtype="uint16"):
    return np.full((side, side), value, dtype)


def first_pixel(source, band, **options):
    return ts.open_scene(source, band=band, **options).values[0, 0, 0]


def jpeg_2000(path, pixels, metres=10):
    write_raster(path, pixels, driver="JP2OpenJPEG", reversible=True, quality=100, **grid(metres))


def landsat_7(folder, form="txt", **place):
    """A level 1 product whose index is NDWI only by the gains in its metadata, whose path is returned."""
    name, facts = "LE07_L1TP_041027_20020604_20220606_02_T1", {"SUN_ELEVATION": "90.0"}
    for number, reflectance, gain in ((2, GREEN, 0.002), (4, NIR, 0.0005)):
        write_raster(folder / f"{name}_B{number}.TIF", flat(round((reflectance + 0.01) / gain)), **place)
        facts[f"FILE_NAME_BAND_{number}"] = f"{name}_B{number}.TIF"
        facts |= {f"REFLECTANCE_MULT_BAND_{number}": f"{gain:.4E}", f"REFLECTANCE_ADD_BAND_{number}": "-0.010000"}
    texts = {
        "txt": "".join(f"  {key} = {value}\r\n" for key, value in facts.items()),
        "xml": "".join(f"<{key}>{value}</{key}>" for key, value in facts.items()),
        "json": json.dumps({"LANDSAT_METADATA_FILE": {"LEVEL1_RADIOMETRIC_RESCALING": facts}}),
    }
    (metadata := folder / f"{name}_MTL.{form}").write_text(texts[form])
    return metadata


def sentinel_2(folder, raised=1000, rows=slice(None), level="1C", made="20230102T000000"):
    """A SAFE folder whose index is NDWI in `rows`, and that has no data elsewhere."""
    safe = folder / f"S2B_MSIL{level}_20210101T095411_R079_T33SWB_{made}.SAFE"
    granule, listed = f"GRANULE/L{level}_T33SWB_A019964_{made}", ""
    for band, reflectance in (("B02", 0.07), ("B03", GREEN), ("B04", 0.04), ("B08", NIR)):
        image, pixels = f"{granule}/IMG_DATA/T33SWB_20210101T095411_{band}", flat(0)
        pixels[rows] = round(reflectance * 10_000) + raised
        jpeg_2000(safe / f"{image}.jp2", pixels)
        listed += f"<IMAGE_FILE>{image}</IMAGE_FILE>"
    names = "".join(f"<BAND_NAME>B{number}</BAND_NAME>" for number in (2, 3, 4, 8))
    offsets = "".join(f'<RADIO_ADD_OFFSET band_id="{n}">{-raised}</RADIO_ADD_OFFSET>' for n in range(13))
    (safe / f"MTD_MSIL{level}.xml").write_text(
        '<n1:Level-1C_User_Product xmlns:n1="User_Product_Level-1C.xsd"><n1:General_Info><Product_Info>'
        f"<Query_Options><PRODUCT_FORMAT>SAFE_COMPACT</PRODUCT_FORMAT><Band_List>{names}</Band_List></Query_Options>"
        f"<Product_Organisation><Granule_List><Granule>{listed}</Granule></Granule_List></Product_Organisation>"
        "</Product_Info><Product_Image_Characteristics><Special_Values><SPECIAL_VALUE_TEXT>NODATA</SPECIAL_VALUE_TEXT>"
        "<SPECIAL_VALUE_INDEX>0</SPECIAL_VALUE_INDEX></Special_Values><QUANTIFICATION_VALUE>10000</QUANTIFICATION_VALUE>"
        f"<Radiometric_Offset_List>{offsets}</Radiometric_Offset_List>"
        "</Product_Image_Characteristics></n1:General_Info></n1:Level-1C_User_Product>"
    )
    (safe / granule / "MTD_TL.xml").write_text(
        '<n1:Level-1C_Tile_ID xmlns:n1="S2_PDI_Level-1C_Tile_Metadata.xsd"><n1:Geometric_Info><Tile_Geocoding>'
        '<HORIZONTAL_CS_CODE>EPSG:32633</HORIZONTAL_CS_CODE><Size resolution="10"><NROWS>12</NROWS><NCOLS>12</NCOLS>'
        '</Size><Geoposition resolution="10"><ULX>500000</ULX><ULY>4100000</ULY><XDIM>10</XDIM><YDIM>-10</YDIM>'
        "</Geoposition></Tile_Geocoding></n1:Geometric_Info></n1:Level-1C_Tile_ID>"
    )
    return safe


def planetscope(folder, count=4, surface=True):
    """An order whose first four columns are clear, snow, shadow and cloud."""
    stem, eight = folder / "20230601_093000_12_2479_3B", "_8b" * (count == 8)
    light = [0.07, GREEN, 0.04, NIR] if count == 4 else [0.08, 0.07, 0.09, GREEN, 0.05, 0.04, 0.03, NIR]
    gains = [1e-4] * count if surface else [1e-5 * (1 + band % 2) * (1 + (band == count - 1)) for band in range(count)]
    pixels = np.stack([flat(round(one / gain)) for one, gain in zip(light, gains, strict=True)])
    write_raster(Path(f"{stem}_AnalyticMS{'_SR' * surface}{eight}_clip.tif"), pixels)
    listed = "".join(f"<ps:reflectanceCoefficient>{gain}</ps:reflectanceCoefficient>" for gain in gains)
    Path(f"{stem}_AnalyticMS{eight}_metadata_clip.xml").write_text(listed)
    flags = np.zeros((8, 12, 12), "uint8")
    flags[1, :, 1] = flags[2, :, 2] = flags[5, :, 3] = 1
    flags[0], flags[6] = ~flags.any(axis=0), 90
    write_raster(Path(f"{stem}_udm2_clip.tif"), flags)
    return folder


def terrain_corrected(folder, maker, unit="p"):
    """Its first four columns are plain, plain, shadow and layover."""
    name, mask, codes = f"S1A_IW_20230601T170000_DVP_RTC30_G_g{unit}uned_AB12", "ls_map", (1, 3, 17, 5)
    if maker == "OPERA":
        name = "OPERA_L2_RTC-S1_T117-249422-IW2_20230601T170000Z_20230602T010000Z_S1A_30_v1.0"
        mask, codes = "mask", (0, 0, 1, 2)
    flags = flat(codes[0], dtype="uint8")
    flags[:, :4] = codes
    for layer, pixels in {"VV": flat(0.1, dtype="float32"), "VH": flat(0.02, dtype="float32"), mask: flags}.items():
        write_raster(folder / f"{name}_{layer}.tif", pixels)
    write_raster(folder / f"{name}.png", flat(9, 6, "uint8"), driver="PNG", **grid(20))
    return folder


def modis(folder):
    """Its first four columns are clear, assumed clear, shadow and cloud."""
    flags = flat(8)
    flags[:, :4] = 0, 3, 4, 1
    layers = {"b02": flat(200, dtype="int16"), "b04": flat(600, dtype="int16"), "qc_500m": flat(3), "state_500m": flags}
    for layer, pixels in layers.items():
        write_raster(folder / f"MOD09A1.061_sur_refl_{layer}_doy2020001_aid0001.tif", pixels)
    return folder


def stac_item(path, assets, **properties):
    document = {"type": "Feature", "stac_version": "1.0.0", "id": path.stem, "geometry": None, "links": []}
    document |= {"properties": {"datetime": "2022-03-01T10:00:00Z", **properties}, "assets": assets}
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(document))
    return path
