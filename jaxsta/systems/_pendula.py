"""This module provides pendula, alone and in a row."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arguments import as_count
from ..mechanics._system import System
from ._parts import Params, each, numbered, scalars, viscous


def _pendula(q: Array, v: Array, p: Params) -> Array:
    swing = p["m"] * p["length"] * (0.5 * p["length"] * v**2 + p["g"] * jnp.cos(q))
    return jnp.sum(swing) - 0.5 * p.get("k", 0.0) * jnp.sum(jnp.diff(q) ** 2)


def _draw_pendula(q: Array, p: Params) -> Array:
    pivots = jnp.stack([jnp.arange(len(q)) * jnp.max(p["length"]), 0 * q], axis=1)
    bobs = pivots + jnp.stack([p["length"] * jnp.sin(q), -p["length"] * jnp.cos(q)], 1)
    # Each rod is drawn there and back, so that one chain visits them all.
    return jnp.stack([pivots, bobs, pivots], axis=1).reshape(-1, 2)[:-1]


def pendulum(m: Any = 1.0, length: Any = 1.0, g: Any = 9.8, B: Any = 0.1) -> System:
    r"""Make a pendulum, with θ from straight down and a torque at the pivot.

    $$m l^2 \ddot θ + B \dot θ + m g l \sin θ = τ$$
    """
    return System(
        _pendula,
        viscous,
        params=scalars(m=m, length=length, g=g, B=B),
        coordinate_labels=("θ [rad]",),
        input_labels=("τ [N m]",),
        drawing=_draw_pendula,
    )


def _some_torques(q: Array, u: Array, p: Params) -> Array:
    return p["driven"] @ u


def _as_driven(driven: Any, n: int) -> list[int]:
    found = [
        as_count("driven", x, 0) for x in (driven if np.ndim(driven) else [driven])
    ]
    if not found or max(found) >= n or len(set(found)) < len(found):
        raise ValueError(
            f"`driven` must list some of the pendula 0 to {n - 1}, each once, but got {driven}."
        )
    return found


def coupled_pendula(
    n: int = 2,
    m: Any = 1.0,
    length: Any = 1.0,
    k: Any = 2.0,
    g: Any = 9.8,
    B: Any = 0.1,
    driven: Sequence[int] | None = None,
) -> System:
    r"""Make a row of `n` pendula, joined by torsion springs. With $j$ over the neighbours of $i$:

    $$m_i l_i^2 \ddot θ_i + B_i \dot θ_i + m_i g l_i \sin θ_i + k \sum_j (θ_i - θ_j) = τ_i$$

    `driven` lists those that have a torque, from 0, in the order of the inputs; all by
    default. Otherwise `params` has it as the matrix from the inputs to the torques.
    """
    n = as_count("n", n)
    driven = list(range(n)) if driven is None else _as_driven(driven, n)
    some = {} if driven == list(range(n)) else {"driven": np.eye(n)[:, driven]}
    return System(
        _pendula,
        viscous,
        params=scalars(k=k, g=g) | each(n, m=m, length=length, B=B) | some,
        actuation=_some_torques if some else None,
        num_inputs=len(driven) if some else None,
        coordinate_labels=numbered("θ{} [rad]", n),
        input_labels=[f"τ{i + 1} [N m]" for i in driven],
        drawing=_draw_pendula,
    )
