"""A UM-Bridge server's model as functions of flat arrays."""

from typing import Any

import numpy as np

from bayesda.errors import InputError


class Client:
    def __init__(self, url: str, name: str, config: dict[str, Any]) -> None:
        try:
            import umbridge
        except ImportError as error:
            raise InputError("UM-Bridge models need the umbridge package: pip install umbridge.") from error
        try:
            self.model = umbridge.HTTPModel(url, name)
        except Exception as error:  # the library raises the base class
            raise InputError(
                f"Cannot use model {name!r} at {url}: {error}. Check that the server runs, and the name."
            ) from error
        self.config = config
        self.input_sizes = self.model.get_input_sizes(config)
        self.output_sizes = self.model.get_output_sizes(config)

    @staticmethod
    def _split(values: np.ndarray, sizes: list[int]) -> list[list[float]]:
        if values.size != sum(sizes):
            raise InputError(f"The UM-Bridge model takes {sum(sizes)} numbers, but was given {values.size}.")
        return [part.tolist() for part in np.split(values.ravel(), np.cumsum(sizes)[:-1])]

    def forward(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate(self.model(self._split(x, self.input_sizes), self.config))

    def adjoint(self, x: np.ndarray, y_bar: np.ndarray) -> np.ndarray:
        point, bars = self._split(x, self.input_sizes), self._split(y_bar, self.output_sizes)
        parts = [
            np.sum([self.model.gradient(j, i, point, bar, self.config) for j, bar in enumerate(bars)], axis=0)
            for i in range(len(point))
        ]
        return np.concatenate(parts).reshape(x.shape)

    def tangent(self, x: np.ndarray, dx: np.ndarray) -> np.ndarray:
        point, moves = self._split(x, self.input_sizes), self._split(dx, self.input_sizes)
        parts = [
            np.sum([self.model.apply_jacobian(j, i, point, v, self.config) for i, v in enumerate(moves)], axis=0)
            for j in range(len(self.output_sizes))
        ]
        return np.concatenate(parts)
