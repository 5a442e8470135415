"""A table of a million rows, beside pandas. Each read has a fresh process, whose imports are not counted."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import bayesda as bd
from benchmarks.measure import alone, report, seconds, timed

ROWS = 1_000_000


def _megabytes(field: str) -> float:
    return int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0]) / 1e3


def _read(path: Path, by_pandas: bool, dates: bool) -> tuple[float, float, float]:
    """The time, the memory added at the peak, and a sum of what was read."""
    reader, small = bd.read_observations, path.with_name("small.csv")
    small.write_text("time,level\n0,1\n1,2\n")
    reader(small)  # xarray imports more on its first use
    before = _megabytes("VmRSS")
    time, table = timed(lambda: pd.read_csv(path, parse_dates=["time"] * dates) if by_pandas else reader(path))
    return time, _megabytes("VmHWM") - before, float(table["level"].sum())


def main() -> None:
    rng = np.random.default_rng(0)
    values = {name: rng.normal(size=ROWS).round(4) for name in ("level", "flow", "temperature")}
    for kind, times in {
        "numbers": np.arange(ROWS) / 4,
        "dates": pd.date_range("2000", periods=ROWS, freq="min"),
    }.items():
        with tempfile.TemporaryDirectory() as folder:
            pd.DataFrame({"time": times} | values).to_csv(path := Path(folder) / "table.csv", index=False)
            runs = [[alone(_read, path, peer, kind == "dates")[0] for peer in (False, True)] for _ in range(3)]
        ours, peer = np.min(runs, axis=0)
        np.testing.assert_allclose(ours[2], peer[2])
        detail = f"{seconds(ours[0])} against {seconds(peer[0])}"
        report(f"a million rows, times as {kind}: time over pandas'", ours[0] / peer[0], detail, most=5)
        report("  memory over pandas'", ours[1] / peer[1], f"{ours[1]:.0f} against {peer[1]:.0f} MB", most=3)
