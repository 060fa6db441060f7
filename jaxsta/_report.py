"""This module provides readable summaries, as text and as HTML."""

import abc
import html
from typing import Any

import equinox as eqx
import numpy as np

from ._arguments import has_tracer
from ._module import AbstractValue

Rows = list[tuple[str, str]]


def numbers(values: Any, digits: int = 6) -> str:
    array = np.asarray(values)
    text = ", ".join(f"{x:.{digits}g}" for x in array.ravel()[:12])
    text += f", ... {array.size} in all" if array.size > 12 else ""
    return f"({text})" if array.ndim else text


def digits_apart(values: Any, *others: Any) -> int:
    """Give enough digits for `numbers` to show each way in which `values` differ from `others`."""
    digits = 7
    for other in others:
        for a, b in np.broadcast(np.asarray(values), np.asarray(other)):
            while (
                digits < 17
                and a != b
                and f"{a:.{digits - 1}g}" == f"{b:.{digits - 1}g}"
            ):
                digits += 1
    return digits


def percent(fraction: Any) -> str:
    return f"{100 * float(fraction):.4g} %"


class AbstractReport(AbstractValue):
    """This is something that prints as a titled table."""

    @abc.abstractmethod
    def _rows(self) -> Rows | None:
        """Return the table, or None for a batch that `vmap` made."""

    def _table(self) -> Rows | None:
        return None if has_tracer(self) else self._rows()

    def __repr__(self) -> str:
        rows = self._table()
        if rows is None:
            return eqx.tree_pformat(self)
        width = max(len(label) for label, _ in rows)
        lines = (f"  {label:<{width}}  {text}" for label, text in rows)
        return "\n".join([type(self).__name__, *lines])

    def _repr_html_(self) -> str:
        rows = self._table()
        if rows is None:
            return f"<pre>{html.escape(repr(self))}</pre>"
        left = 'style="text-align:left"'
        body = "".join(
            f"<tr><th {left}>{html.escape(label)}</th>"
            f"<td {left}>{html.escape(text)}</td></tr>"
            for label, text in rows
        )
        title = html.escape(type(self).__name__)
        return f"<table><caption {left}><b>{title}</b></caption>{body}</table>"
