"""This module makes axes and their labels. Matplotlib is imported only when something is drawn."""

import contextlib
from typing import Any

import numpy as np

from ..mechanics._transfer import (
    Transfer,
    channel_label,
    has_plain_labels,
    quantity_label,
)


def axes_for(ax: Any, rows: int = 1, columns: int = 1) -> np.ndarray:
    """Return the given axes, or new ones, as a flat array."""
    if ax is None:
        import matplotlib.pyplot as plt

        size = (5.0, 4.0) if rows * columns == 1 else (4.4 * columns, 0.5 + 2.2 * rows)
        ax = plt.subplots(rows, columns, figsize=size, layout="constrained")[1]
    axes = np.ravel(ax)
    if len(axes) != rows * columns:
        raise ValueError(
            f"`ax` must be {rows * columns} axes, one for each channel, but has {len(axes)}."
        )
    return axes


def name_and_unit(transfer: Transfer, quantity: str, index: int) -> tuple[str, str]:
    """Return the two parts of a label such as "r [m]". The unit may be empty."""
    name, _, unit = channel_label(transfer, quantity, index).partition(" [")
    return name, unit.removesuffix("]")


def grouped(unit: str) -> str:
    """Return a unit as it can be squared, or divided by."""
    return unit if unit.isalpha() else f"({unit})"


def axis_label(transfer: Transfer, quantity: str, index: int, prefix: str = "") -> str:
    label = quantity_label(channel_label(transfer, quantity, index), quantity)
    return escaped(prefix + label, has_plain_labels(transfer))


def escaped(text: str, is_plain: bool = False) -> str:
    """Escape a label's dollar signs, unless they enclose formulas that Matplotlib can draw."""
    if "$" in text and not is_plain:
        from matplotlib.mathtext import MathTextParser

        with contextlib.suppress(ValueError):
            for line in text.splitlines():
                MathTextParser("path").parse(line)
            return text
    return text.replace("$", r"\$")
