"""Bytes to text. Numbers read the same in every code page, so only names can suffer from a wrong choice.

A table has only a few letters outside ASCII, too few for a statistical detector: charset-normalizer takes "Höhe" and
"µg/L" for Chinese. So each code page is asked instead whether the bytes are its everyday characters.
"""

import codecs
import re
from typing import Any

from bayesda.observations._notes import Reading, argument

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

# The bytes of each double-byte code page's everyday characters, with its punctuation and symbols.
_EVERYDAY = {
    "gb18030": rb"[\xa1-\xa3\xa6\xb0-\xd7][\xa1-\xfe]",
    "cp932": rb"[\x81-\x83\x88-\x98][\x40-\xfc]",
    "cp949": rb"[\xa1-\xa3\xb0-\xc8][\xa1-\xfe]",
    "big5": rb"[\xa1-\xc6][\x40-\xfe]",
}


def _as_cp1252(error: Any) -> tuple[str, int]:
    """A stray byte in UTF-8 text is most likely a letter typed on Windows."""
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("stray_cp1252", _as_cp1252)


def _is_plausible(content: bytes, encoding: str) -> bool:
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        return False
    if encoding == "cp1252":  # accents and unit signs stand among plain letters, not in words of their own
        return not re.search(r"[^\x00-\x7f]{3}|(?<![A-Za-z])[^\x00-\x7f]{2}(?![A-Za-z])", text)
    foreign = re.findall(r"[^\x00-\x7f]", text)
    if encoding == "cp1251":
        words = [word for word in re.findall(r"[^\W\d_]+", text) if not word.isascii()]
        # Without a word in small letters, it is far more likely a pair of Chinese or Korean bytes.
        wordlike = all(re.fullmatch("[А-ЯЁ]?[а-яё]+|[А-ЯЁ]+", word) for word in words)
        wordlike &= all(sign.isalpha() or sign in "°№«»–—" for sign in foreign)
        return wordlike and any(not word.isupper() or len(word) % 2 for word in words)
    everyday = sum(bool(re.fullmatch(_EVERYDAY[encoding], sign.encode(encoding))) for sign in foreign)
    return everyday >= 0.75 * len(foreign)


def _legacy_encoding(content: bytes, reading: Reading) -> str:
    sample = b"\n".join([line for line in content[:2_000_000].splitlines() if not line.isascii()][:200])
    if _is_plausible(sample, "cp1252"):
        return "cp1252"
    plausible = [name for name in ("gb18030", "cp1251", "cp932", "cp949", "big5") if _is_plausible(sample, name)]
    chosen = plausible[0] if plausible else "cp1252"
    if len(plausible) != 1:
        others = f", but {' or '.join(plausible[1:])} fits too" if plausible else ""
        reading.note(
            f"the file does not say its encoding. It was read as {chosen}{others}; if names look wrong, give "
            f"{argument('encoding', '...')}.",
            doubtful=True,
        )
    return chosen


def _detect(content: bytes, reading: Reading) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    even, odd = (content[start:2000:2].count(0) for start in (0, 1))
    if max(even, odd) > min(len(content), 2000) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    if content.isascii():
        return "utf-8"
    lenient = content.decode("utf-8", "replace")
    damaged = lenient.count("\ufffd")
    intact = len(re.findall("[\u00a1-\u017f\u0391-\u045f\u2010-\u2122\u3040-\ud7a3]", lenient)) if damaged else 1
    return "utf-8" if damaged == 0 or (damaged <= intact and damaged <= 2) else _legacy_encoding(content, reading)


def decode(content: bytes, reading: Reading) -> str:
    encoding = reading.encoding or _detect(content, reading)
    try:
        text = content.decode(encoding, "stray_cp1252" if encoding == "utf-8" and not reading.encoding else "strict")
    except LookupError:
        raise reading.error(f"{encoding!r} is not an encoding. Try utf-8, cp1252 or gb18030.") from None
    except UnicodeDecodeError as error:
        raise reading.error(
            f"it is not {encoding} text at byte {error.start}; it may be cut short, or not a table. If it is one, "
            f"give its {argument('encoding', '...')}."
        ) from None
    if len(re.findall(r"[\x00-\x08\x0e-\x19]", text[:4000])) > max(3, len(text[:4000]) / 20):
        raise reading.error("it is not text, xlsx or NetCDF. Save the table as CSV or xlsx.")
    reading.note(f"encoding: {encoding}")
    return text.lstrip("\ufeff").replace("\x00", "").rstrip("\x1a")
