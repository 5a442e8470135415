"""What the experiments on the globe share: distances, and the look of their maps."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.axes import Axes

RADIUS = 6.371e6  # m
LAND, BLUE, RED = "#d9d4c7", "#2a6f97", "#d1495b"
_Arguments = ParamSpec("_Arguments")
_Drawn = TypeVar("_Drawn")
_STYLE = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "figure.constrained_layout.use": True,
    "legend.frameon": False,
}


def style(draw: Callable[_Arguments, _Drawn]) -> Callable[_Arguments, _Drawn]:
    @functools.wraps(draw)
    def styled(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Drawn:
        plt.draw_if_interactive()  # it starts the backend, whose set-up in a notebook the context would undo
        with plt.rc_context(_STYLE):
            return draw(*args, **kwargs)

    return styled


def in_space(lon: Any, lat: Any) -> np.ndarray:
    """Return Cartesian places in metres, along a last axis. The distances between them are chords."""
    lon, lat = np.radians(lon), np.radians(lat)
    return RADIUS * np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def label_degrees(axes: Axes, latitude: float) -> None:
    """Label a map's axes, and make it true to scale at this latitude."""

    def degrees(value: float, sides: str) -> str:
        return f"{abs(value):g}°{sides[int(value > 0)] if value % 180 else ''}"

    axes.xaxis.set_major_formatter(lambda lon, _: degrees((lon + 180) % 360 - 180, "WE"))
    axes.yaxis.set_major_formatter(lambda lat, _: degrees(lat, "SN"))
    axes.set_aspect(1 / np.cos(np.radians(latitude)))
