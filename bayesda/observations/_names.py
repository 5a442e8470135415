"""What the name of a column says."""

import re
import unicodedata
from collections.abc import Iterable

TIME_NAMES = {
    *("time", "times", "date", "dates", "datetime", "date time", "timestamp", "year", "years", "yr", "month"),
    *("week", "day", "days", "hour", "hours", "minute", "minutes", "second", "seconds", "doy", "yy", "yyyy"),
    *("zeit", "datum", "jahr", "tag", "temps", "année", "jour", "tiempo", "fecha", "año", "дата", "время"),
    *("时间", "日期", "年份", "年", "時間", "日付"),
}
_SECONDS = {
    r"ms|msecs?|milliseconds?": 1e-3,
    r"s|secs?|seconds?": 1.0,
    r"mins?|minutes?": 60.0,
    r"h|hrs?|hours?": 3600.0,
    r"d|days?": 86_400.0,
    r"wks?|weeks?": 604_800.0,
}


def split_units(title: str) -> tuple[str, str]:
    """ "Time (min)" as its name and its units."""
    title = " ".join(unicodedata.normalize("NFC", title).split())
    match = re.fullmatch(r"(.+?) ?[(（]([^()]+)[)）]|(.+?) \[([^\]]+)\]", title)
    return (match[1] or match[3], match[2] or match[4]) if match else (title, "")


def words_of(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", split_units(name)[0].casefold()))


def seconds_in(unit: str) -> float | None:
    """Give the length of a unit of time, or None for any other unit."""
    text = unit.strip().lower() if len(unit) > 1 else unit  # S, H and D are seldom times
    return next((seconds for spellings, seconds in _SECONDS.items() if re.fullmatch(spellings, text)), None)


def distinct(names: Iterable[str]) -> list[str]:
    """Number the names that come again: a, b, a_2."""
    found: dict[str, None] = {}
    for name in names:
        own, count = name, 1
        while own in found:
            count += 1
            own = f"{name}_{count}"
        found[own] = None
    return list(found)
