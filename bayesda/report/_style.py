"""What all figures share."""

import functools
import math
from collections.abc import Callable
from typing import Any, ParamSpec

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

POSTERIOR, ANALYSIS, DATA, TRUTH = "#2a6f97", "#d1495b", "#222222", "#3c8d2f"
_FOOTNOTE_INCHES = 0.15
_Arguments = ParamSpec("_Arguments")
_STYLE = {
    "text.parse_math": False,  # a user's name with dollar signs is not a formula
    "axes.spines.top": False,
    "axes.spines.right": False,
    "font.size": 9,
    "legend.frameon": False,
}


def styled(draw: Callable[_Arguments, Figure]) -> Callable[_Arguments, Figure]:
    @functools.wraps(draw)
    def wrapper(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> Figure:
        # This starts the backend. Inside the context its set-up would be undone, and notebooks would show nothing.
        plt.draw_if_interactive()
        with plt.rc_context(_STYLE):
            return draw(*args, **kwargs)

    return wrapper


def panels(count: int, columns: int = 2, size: tuple[float, float] = (4.6, 2.6)) -> tuple[Figure, list[Any]]:
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure, axes = plt.subplots(
        rows, columns, figsize=(size[0] * columns, size[1] * rows), squeeze=False, layout="constrained"
    )
    for unused in axes.flat[count:]:
        unused.remove()
    return figure, list(axes.flat[:count])


def say_if_partial(figure: Figure, shown: int, total: int, what: str) -> None:
    """Write below a figure that it leaves some of its subject out."""
    if shown < total:
        figure.text(1, 0, f"{shown} of {total} {what} ", ha="right", va="bottom", color="0.4", fontsize=8)
        if (engine := figure.get_layout_engine()) is not None:
            margin = _FOOTNOTE_INCHES / figure.get_figheight()
            engine.set(rect=(0, margin, 1, 1 - margin))  # type: ignore[call-arg]


def log_scale(axis: Any) -> None:
    """A logarithmic y axis whose labels need no formulas."""
    axis.set_yscale("log")
    axis.yaxis.set_major_formatter("{x:g}")
    low, high = axis.get_ylim()
    axis.yaxis.set_minor_formatter("{x:g}" if high < 10 * low else "")
