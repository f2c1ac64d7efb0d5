import sys
import time
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module

from tilestream.errors import if_imported


def test_a_module_that_another_thread_is_loading_is_waited_for(tmp_path, monkeypatch):
    (tmp_path / "slow_to_load.py").write_text("import time\ntime.sleep(0.3)\nloaded = True\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert if_imported("slow_to_load") is None
    with ThreadPoolExecutor(1) as pool:
        loading = pool.submit(import_module, "slow_to_load")
        while "slow_to_load" not in sys.modules and not loading.done():
            time.sleep(0.001)
        assert if_imported("slow_to_load").loaded
