"""This module holds the programs that depend on a task's model."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from ...._arguments import on_device
from ...._arrays import on_host
from ....compiler._backend import Backend, on_cpu
from ....solvers._driver import Shared, Tiled
from ._task import Task


@jax.tree_util.register_pytree_node_class
class TaskCode:
    """This is a task, with its compiled programs, each of which it looks up once.

    `substeps` is the number of RK4 steps in an interval, for its derivatives.
    """

    def __init__(self, task: Task, substeps: int):
        self.task, self.substeps = task, substeps
        self._shared = Shared(task)
        self._programs: dict[Callable, Tiled] = {}

    def tree_flatten(self) -> tuple:
        return (self.task,), self.substeps

    @classmethod
    def tree_unflatten(cls, substeps: int, children: tuple) -> "TaskCode":
        return cls(children[0], substeps)

    @functools.cached_property
    def on_device(self) -> Task:
        return on_device(self.task) if on_host() else self.task

    def tiled(
        self, function: Callable, size: int | None, seldom: bool = False, **options: Any
    ) -> Tiled:
        """Return `function(task, common, rows)`, for tiles of this size.

        Code that is run `seldom`, or is light, is over in less time than optimising it would take.
        """
        if function not in self._programs:
            is_light = self.task.is_light and options.get("substeps", 1) == 1
            favour = "compile" if seldom or is_light else "both"
            backend = Backend(on_cpu(), False, False, merged=is_light and on_host())
            program = Tiled(function, self._shared, size, favour, backend, **options)
            self._programs[function] = program
        return self._programs[function]
