"""Ordinary Python and JAX work on jaxsta's objects."""

import copy
import dataclasses
import io
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsta as sta
from jaxsta import _progress
from tests import paper
from tests.storage.examples import FILES, needs, plain, stored

pytestmark = pytest.mark.slow


def test_methods_go_to_jit_and_vmap(seventh):
    t, system, trap = (
        np.array([0.5, 1.0]),
        seventh.transfer.system,
        sta.PolarTrap(seventh),
    )
    for method in (seventh.input, paper.pid(seventh).input, trap.set_points):
        assert_allclose(jax.jit(method)(t), method(t))
        assert_allclose(jax.vmap(method)(t), method(t))
    assert_allclose(
        jax.jit(system.energy)(paper.TARGET, t), system.energy(paper.TARGET, t)
    )
    assert_allclose(jax.jit(lambda f: f(t))(seventh.input), seventh.input(t))
    shape = sta.shapes.Polynomial([0.1])
    assert_allclose(jax.jit(shape)(t), shape(t))


def test_the_ends_are_traced_where_the_mass_does_not_depend_on_them():
    free = sta.System(lambda q, v, p: v @ v / 2)
    limits = sta.Limits(max_acceleration=4, max_position=9)
    duration = lambda a, b: sta.bang_off_bang(sta.Transfer(free, a, b, limits)).duration
    ends = np.array([1.0, 4.0])
    assert_allclose(jax.vmap(duration, (None, 0))(0, ends), np.sqrt(ends))
    assert_allclose(jax.vmap(duration, (0, None))(ends, 0), np.sqrt(ends))
    assert_allclose(jax.grad(duration, 1)(0, 4.0), 0.25)


@pytest.mark.parametrize("argument", [0, 1])
def test_a_table_over_its_limit_is_explained_under_grad(argument):
    def push(force, limit):
        move = sta.Transfer(sta.systems.pendulum(), 0, 1, sta.Limits(max_input=limit))
        return sta.InputTable(move, [0, 1], [[force]]).input(0.5)[0]

    with pytest.raises(ValueError, match=r"= 3, outside the limits \[-2, 2\]"):
        jax.grad(push, argument)(3.0, 2.0)


def test_a_traced_summary_is_refused_with_advice(seventh):
    result = sta.sweep(seventh, sta.Ensemble(np.zeros((2, 2))))
    with pytest.raises(ValueError, match="Use `mean_energy_error`"):
        jax.jit(lambda result: result.summary())(result)


def test_a_system_with_no_params_may_be_static():
    energy = jax.jit(lambda system: system.energy(0, 2), static_argnums=0)
    found = [energy(sta.System(lambda q, v, p, m=m: m * v @ v / 2)) for m in (1, 3)]
    assert found == [2, 6]


def test_systems_protocols_and_results_pickle():
    for name in sta.systems.__all__:
        system = getattr(sta.systems, name)(*[2] * (name == "n_link"))
        assert pickle.loads(pickle.dumps(system)).lagrangian is system.lagrangian
    for path in sorted(FILES.glob("version2/*.sta")):
        if not needs(path.stem):
            first = stored(path.stem, 2)
            for again in (pickle.loads(pickle.dumps(first)), copy.deepcopy(first)):
                jax.tree.map(
                    lambda a, b: assert_array_equal(plain(a), plain(b)), again, first
                )


def test_numpy_integers_are_counts(seventh, tmp_path):
    for count in (np.int64(5), np.uint8(5), np.array(5), jnp.array(5)):
        assert len(sta.simulate(seventh, times=count).times) == 5
        assert sta.Ensemble(sta.Uniform(1), size=count, key=count).size == 5
        assert len(sta.grid(0, 1, count)) == 5
        sta.export(tmp_path / "move.csv", seventh, times=count)
        assert len((tmp_path / "move.csv").read_text().splitlines()) == 6


@dataclasses.dataclass(frozen=True)
class Block:
    mass: float
    name: str = "block"

    def __post_init__(self):
        assert self.mass > 0


def test_params_may_be_a_dataclass(tmp_path):
    system = sta.System(lambda q, v, p: p.mass * v @ v / 2, params=Block(2.0))
    move = sta.shortcut(sta.Transfer(system, 0, 1), 1.0)
    assert system.params.name == "block"
    result = sta.sweep(move, sta.Ensemble(params={"mass": [1.0, 4.0]}))
    assert_allclose(result.final_position[:, 0], [2, 0.5])
    assert_allclose(sta.simulate(move, params=Block(4.0)).final_position, 0.5)
    sta.save(tmp_path / "file", sta.Ensemble(params=Block(np.ones(1))))
    assert sta.load(tmp_path / "file", system=system).params.mass == 1


@pytest.mark.parametrize(
    "call",
    [
        lambda x: sta.Ensemble(x),
        lambda x: sta.Ensemble([x, x]),
        lambda x: sta.Limits([1.0, x[1]]),
        lambda x: sta.System(lambda q, v, p: v @ v, params={"m": x}),
        lambda x: sta.System(lambda q, v, p: v @ v, params={"m": [1.0, x[1]]}),
    ],
)
def test_masked_entries_are_refused(call):
    with pytest.raises(ValueError, match="masked"):
        call(np.ma.array([1.0, 2.0], mask=[False, True]))
    call(np.ma.array([1.0, 2.0]))


def test_placed_parameters_and_the_users_mesh():
    command = [sys.executable, "-W", "error", "-m", "tests.mesh_worker"]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[1])


@pytest.mark.parametrize("terminal, wanted", [(1, 1), (0, 1), (1, 0)])
def test_progress_shows_only_where_it_is_watched(terminal, wanted, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(_progress, "_DELAY", 0.0)
    monkeypatch.setattr(_progress, "_TICK", 0.001)
    mass = np.random.default_rng().uniform(1, 2)  # So that no cache has its code.
    slider = sta.System(lambda q, v, p: mass * v @ v)
    move = sta.Shortcut(sta.Transfer(slider, 0, 1), jnp.array(1.0), sta.shapes.quintic)
    stream.truncate(0)
    sta.sweep(move, sta.Ensemble(size=1), progress=wanted)
    if terminal and wanted:
        assert "sweep: tracing" in stream.getvalue()
        assert "sweep: compiling" in stream.getvalue()
    else:
        assert stream.getvalue() == ""
