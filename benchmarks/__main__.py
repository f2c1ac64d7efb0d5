import argparse
import compileall
import pkgutil
import warnings
from importlib import import_module

from benchmarks import measure, suites

SUITES = [module.name for module in pkgutil.iter_modules(suites.__path__)]

parser = argparse.ArgumentParser(prog="python -m benchmarks", description="Time tilestream beside its peers.")
parser.add_argument("names", nargs="*", metavar="SUITE[.CASE]", help=f"By default all: {', '.join(SUITES)}.")
parser.add_argument("--rounds", type=int, default=measure.ROUNDS, help="How often each contender runs, in turn.")
arguments = parser.parse_args()
measure.ROUNDS = arguments.rounds
warnings.filterwarnings("ignore", "Dataset has no geotransform")
compileall.compile_dir("tilestream", quiet=1)  # An installed copy has its bytecode, as the peers do.

for name in arguments.names or SUITES:
    suite, _, wanted = name.partition(".")
    if suite not in SUITES:
        parser.error(f"there is no suite {suite}")
    for key, case in list(vars(import_module(f"benchmarks.suites.{suite}")).items()):
        if key.startswith(f"bench_{wanted}"):
            print(f"\n{suite}.{key.removeprefix('bench_')}: {case.__doc__}", flush=True)
            case()
