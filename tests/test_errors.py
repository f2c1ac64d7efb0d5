import pickle
import re
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from pathlib import Path

import pytest

import tilestream as ts
from tilestream.errors import SWITCHES, if_imported
from tilestream.pipeline.options import RunOptions
from tilestream.steps import STEPS, step_class


def test_a_module_that_another_thread_is_loading_is_waited_for(tmp_path, monkeypatch):
    (tmp_path / "slow_to_load.py").write_text("import time\ntime.sleep(0.3)\nloaded = True\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert if_imported("slow_to_load") is None
    with ThreadPoolExecutor(1) as pool:
        loading = pool.submit(import_module, "slow_to_load")
        while "slow_to_load" not in sys.modules and not loading.done():
            time.sleep(0.001)
        assert if_imported("slow_to_load").loaded


@pytest.mark.parametrize(
    ("written", "read"),
    [
        ("Choose one with --band (1 to 7).", "Choose one with `band` (1 to 7)."),
        ("Give --overwrite to replace it, or --no-report.", "Give overwrite=True to replace it, or report=False."),
        ("Give --nodata -1, or --nodata none.", 'Give nodata=-1, or nodata="none".'),
        ("--bbox misses it. Add --bbox-crs EPSG:4326.", '`bbox` misses it. Add bbox_crs="EPSG:4326".'),
        ("Check --nodata, --bbox and any mask.", "Check `nodata`, `bbox` and any mask."),
        ("Name it with -o OUT.zarr.", 'Name it with output="OUT.zarr".'),
        ("There is no a--b.tif, --band.tif or '--band'.", "There is no a--b.tif, --band.tif or '--band'."),
    ],
)
@pytest.mark.parametrize("kind", [ts.TilestreamError, ts.TilestreamWarning])
def test_python_reads_arguments_where_the_command_reads_flags(written, read, kind):
    travelled = pickle.loads(pickle.dumps(kind(written)))
    assert str(travelled) == read
    assert travelled.message == written


def test_the_switches_that_messages_name_are_known_as_such():
    declared = [RunOptions, *map(step_class, STEPS)]
    switches = {key for one in declared for key, field in one.model_fields.items() if field.annotation is bool}
    texts = (file.read_text(encoding="utf-8") for file in Path(ts.__file__).parent.rglob("*.py"))
    named = {flag.replace("-", "_") for text in texts for flag in re.findall(r" --(?:no-)?([a-z-]+)", text)}
    assert named & switches <= SWITCHES
