"""The steps follow what any member meets, and a request beyond the limits is refused at once."""

import jax.numpy as jnp
import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import jaxsta as sta
from jaxsta import _memory

BARRIERS = {
    "gaussian": lambda x: jnp.exp(-(x**2)),
    "two steps": lambda x: (jnp.tanh(x + 2) - jnp.tanh(x - 2)) / 2,
    "with kinks": lambda x: jnp.maximum(1 - x**2, 0) ** 3,
}


def with_barrier(name, width, place):
    return sta.System(
        lambda q, v, p: v @ v / 2 - 2 * BARRIERS[name]((q[0] - p[1]) / p[0]),
        params=np.array([width, place]),
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", BARRIERS)
def test_no_member_leaps_a_barrier_of_four_times_its_energy(name):
    def coast(*barrier, speed):
        move = sta.Transfer(with_barrier(name, *barrier), 0, 10, start_velocity=speed)
        return sta.InputTable(move, [0, 10], [0.0])

    for width in (1e-2, 1e-3):
        bounced = coast(width, 3.37, speed=1.0)
        assert_allclose(bounced.reference(10.0)[1], -1, atol=1e-5)
        result = sta.sweep(bounced, sta.Ensemble(np.linspace(-0.5, 0.5, 1000)))
        assert result.ok.all()
        assert_allclose(result.final_velocity, -1, atol=1e-5)
    # Only one member in a hundred gets there.
    slow, errors = (
        coast(3e-3, 7.3, speed=0.5),
        sta.Ensemble(None, sta.Gaussian(0.1), size=3000),
    )
    result = sta.sweep(slow, errors)
    assert result.ok.all() and result.final_position.max() < 7.3
    assert np.sum(result.final_velocity < 0) > 10


@pytest.mark.slow
def test_no_two_solves_agree_by_luck_across_a_kink():
    """Each member comes back as it went, after the time that it spends inside the barrier."""
    width, place, turn = 1e-2, 3.37, np.sqrt(1 - 0.25 ** (1 / 3))
    speed = lambda x: np.sqrt(1 - 4 * (1 - x**2) ** 3)
    inside = quad(lambda s: 4 * width * s / speed(turn + s**2), 0, np.sqrt(1 - turn))[0]
    barrier = with_barrier("with kinks", width, place)
    coast = sta.InputTable(
        sta.Transfer(barrier, 0, 10, start_velocity=1), [0, 10], [0.0]
    )
    starts = np.linspace(-0.5, 0.5, 5000)
    result = sta.sweep(coast, sta.Ensemble(starts))
    assert result.ok.all()
    exact = 2 * (place - width) - starts + inside - 10
    assert_allclose(result.final_position[:, 0], exact, rtol=0, atol=1e-6)


@pytest.mark.slow
def test_thousands_of_periods_of_the_system_or_of_one_member():
    trap = sta.Transfer(sta.systems.moving_trap(), 0, 0)
    long = sta.sweep(sta.shortcut(trap, 8000 * np.pi), sta.Ensemble([0.1]))
    omega = np.where(np.arange(50) == 17, 1000.0, 1.0)
    errors = sta.Ensemble(np.full(50, 0.1), params={"omega": omega})
    quick = sta.sweep(sta.shortcut(trap, 2 * np.pi), errors)
    for result in (long, quick):
        assert result.ok.all()
        assert_allclose(result.final_position, 0.1, atol=1e-6)


def test_a_request_beyond_a_limit_is_refused_at_once(seventh, move):
    one, trap = (
        sta.Ensemble([[0.0, 0.0]]),
        sta.Transfer(sta.systems.moving_trap(), 0, 1),
    )
    endless = sta.shortcut(trap, 2e9 * np.pi)
    for message, call in (
        ("`steps`", lambda: sta.sweep(seventh, one, steps=10**12)),
        ("`steps`", lambda: sta.sensitivity(seventh, steps=10**12)),
        ("`intervals`", lambda: sta.time_optimal(move, intervals=10**6)),
        ("`substeps`", lambda: sta.optimal(move, 3.0, substeps=10**6)),
        ("`starts`", lambda: sta.fastest_shortcut(move, degree=7, starts=10**9)),
        ("`iterations`", lambda: sta.tune(sta.PID(seventh), one, iterations=10**12)),
        (r"1e\+09 periods", lambda: sta.sweep(endless, sta.Ensemble([0.1]))),
        (r"1e\+09 periods", lambda: sta.sensitivity(endless)),
        (r"1e\+09 periods", lambda: sta.SmoothShot(endless)),
        (r"1e\+09 periods", lambda: sta.InputTable(trap, [0, endless.duration], [1.0])),
        (r"1e\+09 periods", lambda: sta.optimal(trap, endless.duration)),
    ):
        with pytest.raises(ValueError, match=f"{message}.*over the limit of"):
            call()


@pytest.mark.parametrize(
    "line, files",
    [
        (
            "0::/job/step",
            {"job/memory.max": "900000000", "job/memory.current": "500000000"},
        ),
        ("0::/elsewhere", {"memory.max": "400000000"}),
        ("7:memory:/job", {"memory/job/memory.limit_in_bytes": "400000000"}),
    ],
)
def test_free_memory_is_that_under_a_containers_cap(line, files, tmp_path, monkeypatch):
    for name, text in (files | {"own": line, "job/step/memory.max": "max"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(_memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(_memory, "_OWN_CGROUPS", tmp_path / "own")
    with pytest.raises(ValueError, match="memory limit of 0.4 GB"):
        sta.grid([0, 0], [1, 1], 5000)


def test_free_memory_is_that_under_a_limit_on_the_address_space():
    resource = pytest.importorskip("resource")
    usual, used = (
        resource.getrlimit(resource.RLIMIT_AS),
        psutil.Process().memory_info().vms,
    )
    resource.setrlimit(resource.RLIMIT_AS, (used + 10**9, usual[1]))
    try:
        with pytest.raises(ValueError, match=r"memory limit of (1|0\.9\d*) GB"):
            sta.grid([0, 0], [1, 1], 6000)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, usual)
