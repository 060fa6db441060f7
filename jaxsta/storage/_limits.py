"""This module tells how a file recognises a user's `path`, whose code it cannot hold."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array, Float

from .._report import numbers
from ..compiler._cache import quick_jit
from ..compiler._function import Function
from ..mechanics._limits import Limits
from ..mechanics._transfer import Transfer, own_path
from ._systems import disagreements

_PROBLEM = "`limits` are not those that this file was saved with"


@quick_jit
def path_responses(
    transfer: Transfer, q: Array, v: Array, u: Array
) -> Float[Array, "states entries"]:
    return jax.vmap(lambda *state: own_path(transfer, *state))(q, v, u)


def path_of(given: Limits | None) -> Function:
    if given is None or given._path is None:
        raise ValueError(
            "This file was saved with a `path` limit, whose code it cannot hold. Pass "
            "the move's limits: sta.load(..., limits=sta.Limits(..., path=...))."
        )
    return given._path


def check_bounds(given: Limits, stored: Limits, batch: tuple[int, ...]) -> None:
    """Check the given bounds: what the user gives must be what one of a batch has. The rest is the
    file's.
    """
    if given._path is not None and stored._path is None:
        raise ValueError(f"{_PROBLEM}: those had no `path`. Leave `limits` out.")
    for name in (x.name for x in dataclasses.fields(Limits) if x.name != "_path"):
        ours, theirs = getattr(given, name), getattr(stored, name)
        if ours is None:
            continue
        if theirs is not None:
            rows = np.reshape(theirs, (int(np.prod(batch)), -1))
            own = np.reshape(ours, (len(rows) if ours.shape == theirs.shape else 1, -1))
            fits = 1 in (own.shape[1], rows.shape[1]) or own.shape[1] == rows.shape[1]
            if fits and np.isclose(own, rows, 1e-6, 0).all(axis=1).any():
                continue
        raise ValueError(
            f"{_PROBLEM}: `{name}` is {numbers(ours)}, where the file has "
            f"{'none' if theirs is None else numbers(theirs)}. Pass the same limits."
        )


def check_path(
    transfer: Transfer, q: Array, v: Array, u: Array, stored: np.ndarray
) -> None:
    found = np.asarray(path_responses(transfer, q, v, u))
    if found.shape != stored.shape:
        raise ValueError(
            f"{_PROBLEM}: `path` has {found.shape[1]} entries, where the file has "
            f"{stored.shape[1]}. Pass the same `path`."
        )
    for row, column in disagreements(found, stored)[:1]:
        raise ValueError(
            f"{_PROBLEM}: `path` gives {found[row, column]:.10g} at q = "
            f"{np.asarray(q[row])}, where the file has {stored[row, column]:.10g}. Pass "
            "the same `path`."
        )
