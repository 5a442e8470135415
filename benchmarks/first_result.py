"""The wait for `bayesda run predator-prey`, and where it goes."""

import os
import subprocess
import sys
import tempfile

from benchmarks.measure import report, timed


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        caches = dict.fromkeys(("BAYESDA_CACHE", "NUMBA_CACHE_DIR", "MPLCONFIGDIR"), folder)
        environment = os.environ | caches | {"PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        command = [sys.executable, "-m", "bayesda", "run", "predator-prey", "--seed", "1"]
        for state, most in (("empty", 40), ("warm", 12)):
            duration, run = timed(
                lambda: subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=True)
            )
            phases = next(line for line in run.stdout.splitlines() if line.startswith("Seconds"))
            report(f"seconds with {state} caches", duration, phases.removeprefix("Seconds: "), most=most)
