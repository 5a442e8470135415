"""What NDBC's buoy records mean without saying so: runs of nines for no value, and rows of varying length."""

import re

import numpy as np

from bayesda.observations._notes import Reading, argument

HEADER = re.compile(r"#?\s*YY(YY)?[\s,;]+MM[\s,;]+DD[\s,;]+hh\b")
_NINES = (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 9999.999, 99999)
# For each kind of column: the least run of nines that may stand for no value, and the least that cannot be measured.
_KINDS = {
    r"WSPD\d*|GST|GSP|SPD|GMN|WVHT|H0|DPD|APD|AVP|DOMPD|VIS|TIDE|PTDY|SWH|SWP|WWH|WWP": (99, 99),
    r"ATMP|WTMP|OTMP|DEWP|CHILL|HEAT|COND|SAL|O2PPM|PH": (99, 99),
    r"WDIR|WD|MWD|GDR|SWD|WWD|DIR\d*|SPD\d+|SPEED|RH|LWRAD|\d*\.\d+": (999, 999),  # the last is a spectrum's band
    r"O2%|CLCON": (99, 999),
    r"DEPTH|DEP\d+": (999, 9999),
    r"PRES|BARO?|[GPW]TIME|HEIGHT|SRAD\d*|SWRAD": (9999, 9999),
}
_OTHER_KIND = (99, 9999)
_FAR = 3  # times the column's largest other value, beyond which doubtful nines are no measurement
_NO_SEPARATION_FREQUENCY = 9.999
_BIN = ("DEP", "DIR", "SPD")


def blank_nines(values: np.ndarray, name: str, unit: str, reading: Reading) -> None:
    """Set to NaN the nines that stand for no value. 99 is a fair direction or current, and 999 a fair pressure."""
    kind = "SPEED" if unit == "cm/s" else name.upper()
    possible, certain = next((own for names, own in _KINDS.items() if re.fullmatch(names, kind)), _OTHER_KIND)
    marks = [_NO_SEPARATION_FREQUENCY] if kind == "SEP_FREQ" else []
    largest = np.fmax.reduce(values[~np.isin(values, _NINES)], initial=0)
    doubtful = [mark for mark in _NINES if possible <= mark < certain and mark > _FAR * largest]
    for mark in [*marks, *doubtful, *(mark for mark in _NINES if mark >= certain)]:
        if count := np.count_nonzero(values == mark):
            values[values == mark] = np.nan
            remedy = f" If it is a measurement, give {argument('missing', '[]')}." if mark in doubtful else ""
            reading.note(f"{mark:g} in {name!r} was read as missing, {count} times.{remedy}", mark in doubtful)


def _with_all_bins(lines: dict[int, list[str]], header: list[str], reading: Reading) -> dict[int, list[str]]:
    """Pad a current profiler's rows, which end at the last bin that reported."""
    start = header.index("DEP01")
    for number, cells in lines.items():
        if len(cells) < start or (len(cells) - start) % len(_BIN):
            raise reading.error("this row ends within a bin. The file may be cut short; get it again.", number)
    width = max(map(len, lines.values()))
    bins = [f"{part}{k + 1:02}" for k in range((width - start) // len(_BIN)) for part in _BIN]
    padded = {number: cells + [""] * (width - len(cells)) for number, cells in lines.items()}
    return padded | {min(lines): header[:start] + bins}


def _by_frequency(lines: dict[int, list[str]], header: list[str], reading: Reading) -> dict[int, list[str]]:
    """Give a column to each band of a real-time spectrum, whose rows hold pairs such as "0.25 (0.033)"."""
    data = {number: cells for number, cells in lines.items() if cells[0].isdigit()}
    start = next(k for k, cell in enumerate(next(iter(data.values()))) if cell.startswith("(")) - 1
    spectra = {}
    for number, cells in data.items():
        bands = cells[start + 1 :: 2]
        if not bands or (len(cells) - start) % 2 or not all(re.fullmatch(r"\([\d.]+\)", band) for band in bands):
            raise reading.error("each value needs its frequency. The file may be cut short; get it again.", number)
        spectra[number] = dict(zip((band.strip("()") for band in bands), cells[start::2], strict=True))
    bands = sorted(set().union(*spectra.values()), key=float)
    rows = {number: data[number][:start] + [own.get(band, "") for band in bands] for number, own in spectra.items()}
    return {min(lines): header[:start] + bands} | rows


def regular_cells(lines: list[str], reading: Reading) -> dict[int, list[str]]:
    """Split the lines of a file for which `is_irregular` holds into rows of one length, by line number."""
    start = next(k for k, line in enumerate(lines) if HEADER.match(line))
    cells = {number: line.split() for number, line in enumerate(lines[start:], start + 1) if line.strip()}
    header = lines[start].lstrip("# ").split()
    if "DEP01" not in header:
        return _by_frequency(cells, header, reading)
    units = {start + 2: cells[start + 2]} if cells.get(start + 2, [""])[0] == "#yr" else {}
    data = {number: own for number, own in cells.items() if own[0].isdigit()}
    return _with_all_bins(
        {start + 1: header} | {n: ["yr", *own[1:]] for n, own in units.items()} | data, header, reading
    )


def is_irregular(first: list[str]) -> bool:
    """Tell a current profiler's file, or a real-time spectrum, by its first lines."""
    has_bins = any(HEADER.match(line) and " DEP01 " in line for line in first)
    return has_bins or any(re.match(r"\d[\d. M]+ \([\d.]+\)", line) for line in first)
