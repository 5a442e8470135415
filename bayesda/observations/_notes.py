"""What the caller said about a file, and what was decided while reading it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from bayesda.errors import InputError, warn

MOST_TABLE_BYTES = 500_000_000
MOST_ROWS = 5_000_000
MOST_NETCDF_BYTES = 8_000_000_000
HOW_TO_KEEP = "To keep them, give missing=[]."
_MOST_LISTED, _LONGEST_NAME, _LONGEST_MESSAGE = 12, 40, 900


@dataclass
class Reading:
    path: Path
    time: str | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    variable: str | None = None
    value: str | None = None
    missing: Sequence[str | float] | None = None
    text: Sequence[str] = ()
    archive: str | None = None  # whose conventions the table follows
    stated_marks: list[str] = field(default_factory=list)  # of a missing value, by the file's own header
    notes: list[str] = field(default_factory=list)

    @property
    def keeps_flagged(self) -> bool:
        """Say whether the caller wants the values that the file flags as bad."""
        return self.missing is not None and not len(self.missing)

    def note(self, message: str, doubtful: bool = False) -> None:
        self.notes.append(message := _shortened(message, _LONGEST_MESSAGE))
        if doubtful:
            warn(f"{self.path.name}: {message}")

    def error(self, message: str, line: int | None = None) -> InputError:
        return InputError(
            f"{self.path.name}{'' if line is None else f', line {line}'}: {_shortened(message, _LONGEST_MESSAGE)}"
        )

    def require_within(self, amount: int, limit: int, unit: str) -> None:
        if amount > limit:
            raise self.error(f"it holds {amount:,} {unit}, over the limit of {limit:,}. Cut it to what is needed.")


def _shortened(text: str, length: int) -> str:
    """The end is kept, since that is where a remedy stands."""
    return text if len(text) <= length else f"{text[: length // 3]} ... {text[-2 * length // 3 :]}"


def listed(names: Iterable[object]) -> str:
    texts = [repr(_shortened(str(name), _LONGEST_NAME)) for name in names]
    more = f", and {len(texts) - _MOST_LISTED} more" if len(texts) > _MOST_LISTED else ""
    return f"[{', '.join(texts[:_MOST_LISTED])}{more}]"


def argument(name: str, example: str) -> str:
    """How to give an argument, in Python and on the command line."""
    return f"{name}={example} (--{name} on the command line)"
