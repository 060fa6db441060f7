"""Turn a traced function into machine code, in the background and at most once."""

import contextlib
import functools
import gc
import threading
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from .._progress import doing
from ._backend import default_device, in_this_context
from ._disk import Entry


@functools.cache
def _link_lapack() -> None:
    """Link LAPACK, as JAX does when it first lowers a call of it. Loaded code would crash without
    that.
    """
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))


@contextlib.contextmanager
def _no_collections() -> Iterator[None]:
    """Pause the garbage collector. Tracing makes many objects that last, and Python would go
    through them again and again.
    """
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _unseen(options: dict) -> dict:
    """Make options that are new to JAX's own cache: code that came from there cannot be saved
    whole.
    """
    name = "xla_disable_hlo_passes"
    return options | {name: f"{options.get(name, '')},none-{uuid.uuid4().hex}"}


def _saved(code: Any) -> tuple:
    """Serialise code with example trees, as the structure of an Equinox module does not survive
    pickle.
    """
    data, *structures = serialize_executable.serialize(code)
    return data, *(x.unflatten([0] * x.num_leaves) for x in structures)


def _loaded(saved: tuple) -> Any:
    _link_lapack()
    device = default_device()
    device = (
        jax.local_devices(backend="cpu")[0]
        if isinstance(device, str | None)
        else device
    )
    try:
        code, arguments, results = saved[0], *map(jax.tree.structure, saved[1:])
        load = serialize_executable.deserialize_and_load
        return load(code, arguments, results, device.client, [device])
    except Exception:
        return None


class Executable:
    """This serves untraced calls of `jitted`, whose code `key` decides."""

    def __init__(self, jitted: Any, key: Any, options: dict):
        self._jitted, self._key, self._options = jitted, key, options
        self._name = jitted.__name__.strip("_").replace("_", " ")
        self._lock = threading.RLock()
        self._code: Callable | None = None
        self._pending: Future | None = None
        self._shapes: Any = None

    def _compiler(self, leaves: list) -> Callable[[], Callable]:
        """Do the part that holds Python's lock, and return the rest."""
        entry = Entry((self._key, self._options))
        if (saved := entry.load()) is not None:
            return lambda: _loaded(saved) or self._traced(entry, leaves)()
        return self._traced(entry, leaves)

    def _traced(self, entry: Entry, leaves: list) -> Callable[[], Callable]:
        with doing(f"tracing '{self._name}'"), _no_collections():
            lowered = self._jitted.lower(*leaves)
        entry.confirm()
        self._shapes = lowered.out_info
        options = self._options if entry.name is None else _unseen(self._options)

        def compile() -> Callable:
            code = lowered.compile(compiler_options=options or None)
            if len(code.runtime_executable().local_devices()) == 1:
                entry.save(lambda: _saved(code))
            return code

        return compile

    def prepare(self, leaves: list) -> "Executable":
        """Start compiling, so that the caller can go on to trace something else."""
        with self._lock:
            if self._code is not None or self._pending is not None:
                return self
            compile, pending = self._compiler(leaves), Future()

            def work() -> None:
                try:
                    pending.set_result(compile())
                except Exception as error:
                    pending.set_exception(error)

            threading.Thread(target=in_this_context(work)).start()
            self._pending = pending
        return self

    @property
    def is_ready(self) -> bool:
        return self._code is not None

    @property
    def shapes(self) -> Any:
        """Give the results' shapes, once it is prepared, with no wait for the compiler."""
        if self._shapes is None:
            code: Any = self._code or self._pending.result()  # pyright: ignore[reportOptionalMemberAccess]
            self._shapes = code.out_info
        return self._shapes

    def __call__(self, *leaves: Any) -> Any:
        if (code := self._code) is None:
            with doing(f"compiling '{self._name}'"), self._lock:
                if (code := self._code) is None:
                    pending, self._pending = self._pending, None
                    finish = pending.result if pending else self._compiler(list(leaves))
                    code = self._code = finish()
        return code(*leaves)
