"""This module tells what the built-in systems share."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from .._arguments import as_scalar, per_channel

Params = dict[str, Array]


def scalars(**values: Any) -> Params:
    return {name: as_scalar(name, value) for name, value in values.items()}


def each(count: int, **values: Any) -> Params:
    return {
        name: per_channel(name, x, count, "coordinate") for name, x in values.items()
    }


def numbered(label: str, count: int) -> list[str]:
    return [label.format(i + 1) for i in range(count)]


def viscous(q: Array, v: Array, p: Params) -> Array:
    return 0.5 * jnp.sum(p["B"] * v**2)
