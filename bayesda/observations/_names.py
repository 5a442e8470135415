"""What the name of a column says."""

import re
import unicodedata

TIME_NAMES = {
    *("time", "times", "date", "dates", "datetime", "date time", "timestamp", "year", "years", "yr", "month"),
    *("week", "day", "days", "hour", "hours", "minute", "minutes", "second", "seconds", "doy", "yy", "yyyy"),
    *("zeit", "datum", "jahr", "tag", "temps", "année", "jour", "tiempo", "fecha", "año", "дата", "время"),
    *("时间", "日期", "年份", "年", "時間", "日付"),
}


def split_units(title: str) -> tuple[str, str]:
    """ "Time (min)" as its name and its units."""
    title = " ".join(unicodedata.normalize("NFC", title).split())
    match = re.fullmatch(r"(.+?) ?[(（]([^()]+)[)）]|(.+?) \[([^\]]+)\]", title)
    return (match[1] or match[3], match[2] or match[4]) if match else (title, "")


def words_of(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", split_units(name)[0].casefold()))
