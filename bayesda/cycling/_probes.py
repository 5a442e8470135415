"""What a cycle's model and covariances do to a few vectors. Unlike a hash, that outlasts an upgrade."""

import contextlib

import numpy as np

from bayesda.cycling._method import Method
from bayesda.cycling._record import Span
from bayesda.errors import InputError


def _tried(method: Method, span: Span, states: np.ndarray) -> list[np.ndarray | None]:
    """Give what a window makes of some states: their ends, their misses and their next starts."""
    window, ends, misses, starts = method.window, None, None, None
    with contextlib.suppress(InputError):  # a forcing need not reach back to t0 when a cycle goes on, or far ahead
        window.load(span)
        run = window.trial(inputs := method.neutral(states))
        residuals = run.residuals * (window.robust(run.residuals[0])[0] if window.is_robust else 1)
        ends, misses = run.end, np.hstack([residuals[:, window.counted], run.departures[:, window.weights > 0]])
        starts = window.advance(inputs, checked=False) if span.following > span.end else None
    return [ends, misses, starts]


def probe(method: Method, span: Span, analysis: np.ndarray) -> list[np.ndarray | None]:
    """Try a window at one fixed state, and where the cycle has really been."""
    return _tried(method, span, np.array([method.state.trial, method.state.held(analysis)]))


def fingerprint(method: Method) -> dict[str, np.ndarray]:
    """Return what holds for all windows, by the names of the arguments."""
    options, state, record, none = method.options, method.state, method.window.record, np.zeros(0)
    found = {"background": state.first, "params": method.guess, "params_sd": method.first_sd}
    operators = {"cov": state.cov} | {n: getattr(options, n) for n in ("model_error_cov", "localization", "balance")}
    for name, own in operators.items():
        found[name] = none if own is None else np.asarray(own @ np.cos(np.arange(own.shape[1])))
    if method.by_row:
        return found | {"bounds": none if state.bounds is None else np.nan_to_num(state.bounds, posinf=0, neginf=0)}
    end, _, start = _tried(method, record.span(0)._replace(rows=slice(0, 0), times=none), state.trial[None])
    run = end if record.timetable.window else start
    return found if run is None else found | {"model": np.nan_to_num(run, posinf=0, neginf=0)}
