"""Keep compiled programs on disk, by what they are made from.

JAX's own key is the lowered code, so a new process must trace it all again. This key is the
package's source, the arguments' structure and the traces of the user's functions. Whatever
it cannot describe, such as a user's class, is not kept here.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import platform
import sys
import types
from collections.abc import Callable
from importlib import import_module, metadata
from typing import Any

import jax

from .._cache_folder import cache_folder, read, write
from .._sources import SOURCE_DIGEST, is_as_imported
from ._backend import count_cores, on_cpu
from ._fingerprint import Fingerprint
from ._function import TraceCache

_LIBRARIES = ("equinox", "jax", "jaxlib", "numpy", "optax", "scipy")
_KNOWN_CODE = {"builtins", "copyreg", "diffrax", "functools", "jaxsta", *_LIBRARIES}
# It is imported only to trace a step.
_DIFFRAX = metadata.version("diffrax")


def _processor() -> str:
    """Describe the processor, as machine code may use any instruction that this one has."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        return next((x for x in file if x.startswith(("flags", "Features"))), "")
    return platform.processor() + platform.node()


@functools.cache
def _installation() -> bytes:
    """Describe what runs. The versions are the modules' own, as those on disk may be newer."""
    versions = sys.version, *(x.__version__ for x in map(import_module, _LIBRARIES))
    facts = repr((versions, _DIFFRAX, platform.machine(), _processor())).encode()
    return hashlib.sha256(facts + SOURCE_DIGEST).digest()


def _settings() -> str:
    config = {
        k: x
        for k, x in jax.config.values.items()
        if "cache" not in k and "log" not in k
    }
    devices = jax.default_backend(), jax.device_count(), count_cores()
    return repr((sorted(config.items()), os.environ.get("XLA_FLAGS"), devices))


class _Pickler(pickle.Pickler):
    def __init__(self, name_of: Callable[[TraceCache], Any]):
        super().__init__(file := io.BytesIO())
        # With no memo, equal values give equal bytes.
        self.file, self.name_of, self.fast = file, name_of, True

    def persistent_id(self, x: Any) -> Any:
        return self.name_of(x) if isinstance(x, TraceCache) else None

    def reducer_override(self, x: Any) -> Any:
        is_code = isinstance(x, type | types.FunctionType | types.BuiltinFunctionType)
        if is_code and str(x.__module__).partition(".")[0] not in _KNOWN_CODE:
            raise pickle.PicklingError(f"{x} may change while its name does not.")
        return NotImplemented

    def bytes_of(self, x: Any) -> bytes:
        self.dump(x)
        return self.file.getvalue()


def _traces_of(cache: TraceCache) -> list[bytes]:
    if cache.fleeting or not cache.traces:
        raise pickle.PicklingError("The function has no trace to stand for it.")
    found = []
    for signature, trace in cache.traces.items():
        code, results, *derivatives = trace.identity
        if not all(
            isinstance(x, Fingerprint) and not x.opaque for x in (code, *derivatives)
        ):
            raise pickle.PicklingError("No digest describes the function.")
        arguments = signature.structure, repr(signature.arrays), cache.keywords
        facts = *arguments, results, code, derivatives
        found.append(_Pickler(_traces_of).bytes_of(facts))
    return sorted(found)


class Entry:
    """This is the place on disk for what is made from `key`. Any failure only means
    making it anew.
    """

    def __init__(self, key: Any):
        self._key, self._trace_caches, self._folder = key, [], cache_folder()
        self.name = self._find_name()

    def _find_name(self) -> str | None:
        if not (self._folder and on_cpu()) or jax.process_count() > 1:
            return None
        self._trace_caches = []

        def name_of(cache: TraceCache) -> list[bytes]:
            self._trace_caches.append(cache)
            return _traces_of(cache)

        with contextlib.suppress(Exception):
            key = _Pickler(name_of).bytes_of((_installation(), _settings(), self._key))
            return hashlib.sha256(key).hexdigest()

    def load(self) -> Any:
        """Return what was saved, or None."""
        if not (self._folder and self.name and (data := read(self._folder, self.name))):
            return None
        reader: Any = pickle.Unpickler(io.BytesIO(data))
        reader.persistent_load = self._trace_caches.__getitem__
        with contextlib.suppress(Exception):
            return reader.load() if is_as_imported() else None

    def confirm(self) -> None:
        """Call after tracing, which may have used a function in a way that the key lacks."""
        diffrax = getattr(sys.modules.get("diffrax"), "__version__", _DIFFRAX)
        is_current = is_as_imported() and diffrax == _DIFFRAX
        if self.name and not (self.name == self._find_name() and is_current):
            self.name = None

    def save(self, make: Callable[[], Any]) -> None:
        if not (self._folder and self.name):
            return
        # By equality, as a cached trace may return an equal function of an earlier system.
        with contextlib.suppress(Exception):
            own = [id(x) for x in self._trace_caches]
            place = lambda x: (
                own.index(id(x)) if id(x) in own else self._trace_caches.index(x)
            )
            write(self._folder, self.name, _Pickler(place).bytes_of(make()))
