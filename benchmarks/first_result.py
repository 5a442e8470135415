"""The wait for `bayesda run predator-prey`, and where it goes."""

import os
import resource
import subprocess
import sys
import tempfile

from benchmarks.measure import report


def _cpu_seconds(arguments: list[str], folder: str) -> tuple[float, str]:
    """Run Python with all its caches in `folder`, and return its time and what it printed."""
    caches = dict.fromkeys(("BAYESDA_CACHE", "NUMBA_CACHE_DIR", "MPLCONFIGDIR"), folder)
    environment = os.environ | caches | {"PYTENSOR_FLAGS": f"base_compiledir={folder}"}
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    run = subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, run.stdout.decode()


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as other:
        for state, most in (("empty", 6), ("full", 3)):
            importing = _cpu_seconds(["-c", "import pymc"], other)[0]
            total, printed = _cpu_seconds(["-m", "bayesda", "run", "predator-prey", "--seed", "1"], folder)
            phases = next(line for line in printed.splitlines() if line.startswith("Seconds"))
            detail = f"{total:.1f} in all; {phases.removeprefix('Seconds: ')}"
            report(f"CPU seconds beyond importing PyMC, with {state} caches", total - importing, detail, most=most)
