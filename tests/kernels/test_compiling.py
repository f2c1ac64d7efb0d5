import os
import subprocess
import sys

SCRIPT = """
import numpy as np
from tilestream.kernels.compiling import kernel

@kernel
def total(values):
    return values[0] + values[1]

print([float(total(np.array([1, 2], dtype))) for dtype in ("int32", "float32")], total.stats.cache_hits.total())
"""


def test_a_cached_kernel_is_never_run_on_another_type(tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}

    def run():
        return subprocess.check_output([sys.executable, script], env=environment, text=True).strip()

    assert run() == "[3.0, 3.0] 0"
    first, second = tmp_path.rglob("*.nbc")
    first.write_bytes(second.read_bytes())  # As when two processes save at once.
    assert run() == "[3.0, 3.0] 1"
    assert run() == "[3.0, 3.0] 2"
