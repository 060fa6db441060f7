"""Cut a move into periods: samples, or holds of a noise."""

import math
from typing import Any

import numpy as np

from .._arguments import known_value

# A duration may pass a whole number of periods by this share, as a typed one does.
SLIVER = 1e-6
# Each takes a step and a row of the mesh.
MAX_SEGMENTS = 1_000_000


def count_periods(name: str, period: Any, duration: Any) -> int | None:
    """How many periods start inside the move; None if either is traced."""
    length, total = known_value(period), known_value(duration)
    if length is None or total is None:
        return None
    ratio = float(total) / float(length)
    if ratio > MAX_SEGMENTS:
        raise ValueError(
            f"`{name}` = {float(length):g} s cuts the move into {ratio:.3g} pieces, "
            f"over the memory limit of {MAX_SEGMENTS:,}. Make it at least "
            f"{float(total) / MAX_SEGMENTS:.3g} s."
        )
    # A period that divides the move must not leave a sliver through rounding.
    return max(1, math.ceil(ratio * (1 - 8 * float(np.finfo(total.dtype).eps))))
