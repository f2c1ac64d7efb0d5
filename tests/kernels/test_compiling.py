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


def test_a_kernel_is_compiled_again_when_what_it_uses_from_another_file_changes(tmp_path):
    header = "from tilestream.kernels.compiling import kernel\n"
    caller = "import inner\nfrom limit import LIMIT\nouter = kernel(lambda: inner.two() + LIMIT)\n"
    (tmp_path / "outer.py").write_text(f"{header}{caller}print(outer(), outer.stats.cache_hits.total())")

    def run(two, limit):
        (tmp_path / "inner.py").write_text(f"{header}two = kernel(lambda: {two})")
        (tmp_path / "limit.py").write_text(f"LIMIT = {limit}")
        return subprocess.check_output([sys.executable, "-B", tmp_path / "outer.py"], text=True).strip()

    assert [run(2, 10), run(2, 10), run(3, 10), run(3, 20)] == ["12 0", "12 1", "13 0", "23 0"]


def test_kernels_run_if_numbas_private_cache_is_gone(tmp_path):
    (script := tmp_path / "script.py").write_text(
        f"import numba.core.caching as c\ndel c.Cache._load_overload\n{SCRIPT}"
    )
    for _ in range(2):
        assert subprocess.check_output([sys.executable, script], text=True).strip() == "[3.0, 3.0] 0"
