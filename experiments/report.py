"""What every study shares: its table, its figures and its command line."""

import argparse
import csv
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

import jaxsta as sta


class Row(NamedTuple):
    quantity: str
    unit: str
    paper: str
    ours: float
    remark: str = ""


def mre_row(
    quantity: str, paper: str, result: sta.SweepResult, remark: str = ""
) -> Row:
    if result.ensemble.position_error is None:
        error = 100 * result.summary().energy_error.standard_error
        remark = f"± {error:.3f} from sampling; {remark}".rstrip("; ")
    return Row(quantity, "%", paper, 100 * float(result.mean_energy_error), remark)


def new_figure(
    rows: int, columns: int, width: float = 4.4, height: float = 3.2
) -> tuple[Figure, Any]:
    figure = Figure(
        figsize=(width * columns, height * rows), dpi=110, layout="constrained"
    )
    return figure, figure.subplots(rows, columns)


def save_figure(figure: Figure, axes: Any, path: Path, letters: str = "abcdef") -> None:
    """Letter the panels row by row, as the paper's captions do."""
    for axis, letter in zip(np.ravel(axes), letters):
        axis.set_title(f"({letter})", loc="left", fontweight="bold")
    figure.savefig(path)


def write_table(
    path: Path, header: Sequence[str], rows: Sequence[Sequence], digits: int = 7
) -> None:
    """Write a CSV file, and show it on screen."""
    text = lambda x: x if isinstance(x, str) else f"{float(x):.{digits}g}"
    table = [list(header), *([text(x) for x in row] for row in rows)]
    with open(path, "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(table)
    widths = [max(map(len, column)) for column in zip(*table)]
    for row in table:
        print("  ".join(x.ljust(width) for x, width in zip(row, widths)).rstrip())


def main(name: str, *studies: Callable[[Path], list[Row]]) -> None:
    parser = argparse.ArgumentParser(
        description=f"Write the figures and table of: {name}."
    )
    parser.add_argument(
        "--out", type=Path, default=Path("results"), help="the folder to write to"
    )
    folder = parser.parse_args().out
    folder.mkdir(parents=True, exist_ok=True)
    # Side by side, so that one compiles while another is traced.
    with ThreadPoolExecutor((os.cpu_count() or 1) + 1) as pool:
        rows = [row for part in pool.map(lambda x: x(folder), studies) for row in part]
    if rows:
        write_table(folder / f"{name}.csv", Row._fields, rows)
    print(f"Written to {folder}")
