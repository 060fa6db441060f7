"""This module holds the programs that depend on a task's model."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from ...._arguments import on_device
from ...._arrays import on_host
from ....solvers._driver import Tiled
from ._task import Task


@jax.tree_util.register_pytree_node_class
class TaskCode:
    """This is a task, with its compiled programs, each of which it looks up once.

    `substeps` is the number of RK4 steps in an interval, for its derivatives.
    """

    def __init__(self, task: Task, substeps: int):
        self.task, self.substeps = task, substeps
        self._programs: dict[Callable, Tiled] = {}

    def tree_flatten(self) -> tuple:
        return (self.task,), self.substeps

    @classmethod
    def tree_unflatten(cls, substeps: int, children: tuple) -> "TaskCode":
        return cls(children[0], substeps)

    @functools.cached_property
    def on_device(self) -> Task:
        return on_device(self.task) if on_host() else self.task

    def tiled(self, function: Callable, size: int | None, **options: Any) -> Tiled:
        """Return `function(task, common, rows)`, for tiles of this size."""
        if function not in self._programs:
            self._programs[function] = Tiled(function, self.on_device, size, **options)
        return self._programs[function]
