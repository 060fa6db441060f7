"""Cut a move into periods: samples, or holds of a noise."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arguments import as_count, has_tracer, known_value, on_device

# A duration may pass a whole number of periods by this fraction, as a typed one does.
SLIVER = 1e-6
# Each takes a step and a row of the mesh.
MAX_SEGMENTS = 1_000_000


def count_periods(name: str, period: Any, duration: Any) -> int | None:
    """Return how many periods start inside the move; None if either is traced."""
    length, total = known_value(period), known_value(duration)
    if length is None or total is None:
        return None
    ratio = float(total) / float(length)
    if ratio > MAX_SEGMENTS:
        raise ValueError(
            f"{name} = {float(length):g} s cuts the move into {ratio:.3g} pieces, "
            f"over the memory limit of {MAX_SEGMENTS:,}. Make it at least "
            f"{float(total) / MAX_SEGMENTS:.3g} s."
        )
    # A period that divides the move must not leave a sliver through rounding.
    return max(1, math.ceil(ratio * (1 - 8 * float(np.finfo(total.dtype).eps))))


def count_samples(dt: Array, duration: Array, num_samples: Any) -> int:
    count = count_periods("`dt`", dt, duration)
    if count is None and num_samples is None:
        raise ValueError(
            "`dt` or the duration is traced, so the number of samples is unknown. "
            "Give `num_samples`, at least duration / dt."
        )
    return count or as_count("num_samples", num_samples, most=MAX_SEGMENTS)


def even_samples(dt: Array, duration: Array, count: int) -> Float[Array, " samples"]:
    """Return the sample times. There are always two, so that a run that goes on can tell their
    spacing.
    """
    if not has_tracer((dt, duration)):
        count = count_periods("`dt`", dt, duration) or 1
        return on_device(np.arange(max(count, 2)) * np.asarray(dt))
    # Too few samples must fail the run, not stretch its last hold.
    enough = count * dt >= duration * (1 - SLIVER)
    return jnp.where(enough, jnp.arange(max(count, 2)) * dt, jnp.nan)
