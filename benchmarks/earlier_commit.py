"""Time the `warm_calls` here and in an earlier commit, by turns."""

import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks.timing import print_table
from benchmarks.warm_calls import CALLS

_ROUNDS = 8


@contextlib.contextmanager
def checked_out(commit: str, *paths: str) -> Iterator[str]:
    """A temporary folder with these files of a commit."""
    archive = ["git", "archive", commit, *paths]
    data = subprocess.check_output(archive, cwd=Path(__file__).parents[1])
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x"], input=data, cwd=folder, check=True)
        yield folder


@contextlib.contextmanager
def _worker(commit: str) -> Iterator[Callable[[str], float]]:
    """A function that times a call in another process, which has that commit's package."""
    here = Path(__file__).parent
    with checked_out(commit, "jaxsta") as folder:
        shutil.copytree(here, Path(folder, here.name))
        with subprocess.Popen(
            [sys.executable, "-m", "benchmarks.warm_calls"],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": folder},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        ) as child:

            def seconds(name: str) -> float:
                print(name, file=child.stdin, flush=True)
                return float(child.stdout.readline())

            yield seconds


def compare_with(commit: str) -> None:
    rows = []
    with _worker(commit) as earlier:
        for name, build in CALLS.items():
            ours = build()
            turns = [(ours(), earlier(name)) for _ in range(_ROUNDS + 1)]
            now, then = map(min, zip(*turns[1:]))
            rows.append(
                (name, f"{1e3 * now:.3g}", f"{1e3 * then:.3g}", f"{then / now:.2f}")
            )
    print_table("Warm calls", ("", "now [ms]", f"{commit} [ms]", "speed-up"), rows)
