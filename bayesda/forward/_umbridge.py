"""A UM-Bridge server's model as functions of flat arrays.

The protocol is a few JSON requests. The reference client cannot read the reference server's NaN, and drops the cause of
a failure, so the requests are made here.
"""

import json
import os
import re
from http.client import HTTPException
from typing import Any
from urllib.error import HTTPError
from urllib.request import Request, urlopen

import numpy as np

from bayesda.errors import BayesdaError, InputError

_PYTHON_NUMBERS = re.compile(r"\b(nan|inf|None)\b")
_AS_JSON = {"nan": "NaN", "inf": "Infinity", "None": "null"}
_LONGEST_QUOTE = 300


class ServerError(BayesdaError, RuntimeError):
    """The server failed, or could not be reached."""


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    raise InputError(f"config holds a {type(value).__name__}, which JSON cannot carry. Use numbers, text and lists.")


def _parsed(text: str) -> Any:
    for candidate in (text, _PYTHON_NUMBERS.sub(lambda match: _AS_JSON[match[0]], text)):
        try:
            return json.loads(candidate)
        except json.JSONDecodeError:
            continue
    return None


class Client:
    def __init__(self, url: str, name: str, config: dict[str, Any]) -> None:
        self.url, self.name, self.config = url.rstrip("/"), name, json.loads(json.dumps(config, default=_plain))
        if not self.url.lower().startswith(("http://", "https://")):
            raise InputError(f"The address of a UM-Bridge server starts with http:// or https://, but is {url!r}.")
        try:
            if name not in (served := self._ask("Info", "models")):
                raise ServerError(f"It serves only {served}.")
            self.support = self._ask("ModelInfo", "support", name=name)
            self.input_sizes = self._ask("InputSizes", "inputSizes", name=name, config=self.config)
            self.output_sizes = self._ask("OutputSizes", "outputSizes", name=name, config=self.config)
        except ServerError as error:
            raise InputError(
                f"Cannot use model {name!r} at {url}. {error} Check that the server runs, and the name."
            ) from error

    def _ask(self, route: str, field: str, **body: Any) -> Any:
        where, status = f"The UM-Bridge server at {self.url}", 200
        request = Request(f"{self.url}/{route}", json.dumps(body).encode() if body else None)
        request.add_header("Content-Type", "application/json")
        try:
            try:
                with urlopen(request) as response:
                    content = response.read()
            except HTTPError as failure:
                with failure:
                    status, content = failure.code, failure.read()
        except (OSError, HTTPException) as error:
            cause = getattr(error, "reason", error)
            raise ServerError(f"{where} did not answer {route}: the connection failed ({cause}).") from error
        text = content.decode(errors="replace")
        reply = _parsed(text)
        if isinstance(reply, dict) and field in reply and "error" not in reply:
            return reply[field]
        if isinstance(reply, dict) and isinstance(error_report := reply.get("error"), dict):
            raise ServerError(f"{where} refused {route} with {error_report.get('type')}: {error_report.get('message')}")
        hint = " Its model may have raised an exception, which the server's own log shows." if status == 500 else ""
        quote = " ".join(text.split())[:_LONGEST_QUOTE]
        raise ServerError(f"{where} answered {route} with HTTP status {status} and no result: {quote!r}.{hint}")

    def _vectors(self, route: str, sizes: list[int], **body: Any) -> np.ndarray:
        """The reply's vectors, end to end. Only Evaluate gives a list of them."""
        remedy = "Mend or restart the server; the same call of sample resumes from its checkpoint."
        try:
            output = self._ask(route, "output", name=self.name, config=self.config, **body)
        except ServerError as error:
            raise ServerError(f"{error} {remedy}") from error
        try:
            vectors = [np.array(part, float) for part in (output if route == "Evaluate" else [output])]
            found = str([vector.size for vector in vectors])
        except (TypeError, ValueError):
            found = f"{output!r:.{_LONGEST_QUOTE}}"
        if found != str(sizes):
            raise ServerError(
                f"The UM-Bridge server at {self.url} declared vectors of length {sizes}, but its reply to {route} has "
                f"{found}. {remedy}"
            )
        return np.concatenate([vector.ravel() for vector in vectors])

    @staticmethod
    def _split(values: np.ndarray, sizes: list[int]) -> list[list[float]]:
        if values.size != sum(sizes):
            raise InputError(f"The UM-Bridge model takes {sum(sizes)} numbers, but was given {values.size}.")
        return [part.tolist() for part in np.split(values.ravel(), np.cumsum(sizes)[:-1])]

    def forward(self, x: np.ndarray) -> np.ndarray:
        return self._vectors("Evaluate", self.output_sizes, input=self._split(x, self.input_sizes))

    def adjoint(self, x: np.ndarray, y_bar: np.ndarray) -> np.ndarray:
        point, bars = self._split(x, self.input_sizes), list(enumerate(self._split(y_bar, self.output_sizes)))
        parts = [
            np.sum([self._vectors("Gradient", [size], input=point, inWrt=i, outWrt=j, sens=bar) for j, bar in bars], 0)
            for i, size in enumerate(self.input_sizes)
        ]
        return np.concatenate(parts).reshape(x.shape)

    def tangent(self, x: np.ndarray, dx: np.ndarray) -> np.ndarray:
        point, moves = self._split(x, self.input_sizes), list(enumerate(self._split(dx, self.input_sizes)))
        parts = [
            np.sum([self._vectors("ApplyJacobian", [size], input=point, inWrt=i, outWrt=j, vec=v) for i, v in moves], 0)
            for j, size in enumerate(self.output_sizes)
        ]
        return np.concatenate(parts)
