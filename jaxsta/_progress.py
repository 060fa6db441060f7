"""This module has one line that says what a long call is doing, in a terminal or a notebook."""

import contextlib
import functools
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax

Call = TypeVar("Call", bound=Callable)

# In seconds: before the line appears, and between its updates.
_DELAY, _TICK = 2.0, 0.25


def _is_watched() -> bool:
    """Tell whether the error stream goes to a terminal or a notebook, and not to a log."""
    if os.environ.get("TQDM_DISABLE"):
        return False
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or getattr(sys.stderr, "isatty", lambda: False)()


class Count:
    def __init__(self, total: int, unit: str):
        self.total, self.unit, self.done, self.began = total, unit, 0, time.monotonic()

    def update(self, count: int = 1) -> None:
        with _LOCK:
            self.done += count


class _Line:
    """A thread draws this line, as the call's own may be inside XLA for a long time."""

    def __init__(self, name: str, show: bool):
        self.name, self.began, self.users = name, time.monotonic(), 0
        self.stages: list[str | Count] = []
        self._ended, self._thread = threading.Event(), None
        if show and _is_watched() and jax.process_index() == 0:
            self._thread = threading.Thread(target=self._draw, daemon=True)
            self._thread.start()

    def _text(self, tqdm: Any) -> str:
        now, stages = time.monotonic(), list(self.stages)
        if stages and isinstance(count := stages[-1], Count):
            style = {"unit": count.unit, "unit_scale": count.total > 9999}
            meter = count.done, count.total, now - count.began
            return tqdm.format_meter(*meter, prefix=self.name, **style)
        elapsed = tqdm.format_interval(now - self.began)
        return f"{self.name}: {stages[-1] if stages else 'working'} [{elapsed}]"

    def _draw(self) -> None:
        if self._ended.wait(_DELAY):
            return
        # tqdm's notebook bar needs ipywidgets; its text bar works everywhere.
        from tqdm import tqdm

        with tqdm(bar_format="{desc}", leave=False, file=sys.stderr) as line:
            line.set_description_str(self._text(tqdm))
            while not self._ended.wait(_TICK):
                line.set_description_str(self._text(tqdm))

    def close(self) -> None:
        self._ended.set()
        if self._thread is not None:
            self._thread.join()


_LOCK = threading.Lock()
# Shared by all threads, so that a call's workers add to its line.
_line: _Line | None = None


@contextlib.contextmanager
def doing(
    stage: str | Count | None, name: str = "jaxsta", show: bool = True
) -> Iterator:
    """Show a stage of the call under way, or else of a new one called `name`."""
    global _line
    with _LOCK:
        line = _line = _line or _Line(name, show)
        line.users += 1
        line.stages += [stage] if stage else []
    try:
        yield
    finally:
        with _LOCK:
            if stage:
                line.stages.remove(stage)
            line.users -= 1
            _line = line if line.users else None
        if not line.users:
            line.close()


@contextlib.contextmanager
def counting(total: int, unit: str) -> Iterator[Count]:
    with doing(count := Count(total, unit)):
        yield count


def shows_progress(function: Call) -> Call:
    """Give a public function its line, unless it is called with `progress=False`."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        with doing(None, function.__name__, kwargs.get("progress", True)):
            return function(*args, **kwargs)

    return call  # pyright: ignore[reportReturnType]
