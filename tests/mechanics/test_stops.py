"""Stops in designs, in files and in bad input."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsta as sta
from tests.stops import Dropped, lagrangian, left_alone, lift, particle

pytestmark = pytest.mark.slow


def test_a_shortcut_may_start_and_end_on_stops_but_not_cross_one():
    run = sta.simulate(sta.shortcut(sta.Transfer(particle(1, ceiling=2), 0, 2), 1.0))
    assert run.ok and run.state_error < 1e-5
    post = sta.System(lambda q, v, p: v @ v / 2, gaps=lambda q, p: q**2 - 0.01)
    with pytest.raises(sta.DesignError, match="runs into a stop.*entry 0 of `gaps`"):
        sta.shortcut(sta.Transfer(post, -1, 1), 1.0)


def test_the_fastest_move_with_dry_friction_beside_a_stop():
    block = sta.System(
        lambda q, v, p: v @ v / 2,
        lambda q, v, p: 0.3 * jnp.abs(v[0]),
        gaps=lambda q, p: 1.01 - q,
    )
    best = sta.time_optimal(sta.Transfer(block, 0, 1, sta.Limits(1)))
    np.testing.assert_allclose(best.duration, np.sqrt(2 / 0.7 + 2 / 1.3), 1e-6)


def test_the_fastest_move_needs_room_to_turn_in():
    """To come back at unit speed, it must go out to 0.5."""

    def fastest(stop):
        gaps = lambda q, p: jnp.array([p - q[0], jnp.inf + q[0]])
        system = sta.System(lambda q, v, p: v @ v / 2, params=stop, gaps=gaps)
        move = sta.Transfer(system, 0, 0, sta.Limits(1), target_velocity=-1)
        return sta.time_optimal(move)

    with pytest.raises(sta.DesignError):
        fastest(0.4)
    best = fastest(0.6)
    assert best.duration == pytest.approx(1 + np.sqrt(2), rel=1e-5)


def test_a_design_that_rides_a_stop_never_hits_it():
    crane = sta.systems.crane()
    parts = {x: getattr(crane, x) for x in ("params", "actuation", "num_inputs")}
    swing = lambda q, *_: jnp.array([q[1], -q[1]]) - 0.1
    gaps = lambda q, p: -swing(q)
    caged = sta.System(crane.lagrangian, crane.rayleigh, gaps=gaps, **parts)
    best = sta.time_optimal(sta.Transfer(caged, [0, 0], [3, 0], sta.Limits(30)))
    limited = sta.Transfer(crane, [0, 0], [3, 0], sta.Limits(30, path=swing))
    np.testing.assert_allclose(best.duration, sta.time_optimal(limited).duration, 1e-4)
    run = sta.simulate(best)
    assert np.abs(run.position[:, 1]).max() > 0.0999
    assert len(run.impact_times) == 0 and run.state_error < 1e-6


@pytest.mark.parametrize(
    ("options", "start", "error", "message"),
    [
        ({}, -1, ValueError, "`start`.*inside a stop.*entry 0"),
        ({"gaps": lambda q, p: 1.5 - q}, 1, ValueError, "`target`.*inside a stop"),
        ({"restitution": 1.01}, 1, ValueError, r"`restitution` must lie in \[0, 1\]"),
        ({"restitution": lambda p: -0.1}, 1, ValueError, "`restitution` must lie"),
        ({"restitution": [0.5, 0.5]}, 1, ValueError, "one for each gap"),
        ({"gaps": None, "restitution": 0.5}, 1, ValueError, "needs `gaps`"),
        ({"gaps": 0.0}, 1, TypeError, r"`gaps` must be a function of \(q, p\)"),
        ({"gaps": lambda q, p: q > 0}, 1, TypeError, "`gaps` must return real"),
        ({"gaps": lambda q, p: q[1]}, 1, ValueError, "in `gaps`, index 1"),
        ({"gaps": lambda q, v, p: q}, 1, ValueError, r"`gaps\(q, p\)` has a fault"),
    ],
)
def test_bad_stops(options, start, error, message):
    with pytest.raises(error, match=message):
        system = sta.System(lambda q, v, p: v @ v, **{"gaps": lambda q, p: q} | options)
        sta.Transfer(system, start, 2)


def test_a_single_run_refuses_to_start_inside_a_stop():
    with pytest.raises(ValueError, match="inside a stop.*`position_error`"):
        sta.simulate(lift(), position_error=-0.6)


def test_a_stop_cannot_jump_with_a_noise():
    forced = sta.Ensemble(params_noise={"walls": sta.WhiteNoise(1e-9)}, size=2)
    with pytest.raises(ValueError, match="`params_noise`.*`gaps` reads"):
        sta.sweep(lift(), forced)


def test_files_know_the_stops(tmp_path):
    run, path = sta.simulate(left_alone(particle(), 1, 5)), tmp_path / "run.sta"
    sta.save(path, run)
    loaded = sta.load(path, system=particle())
    np.testing.assert_array_equal(loaded.impact_times, run.impact_times)
    free = sta.System(lagrangian, params=particle().params)
    for other, message in (
        (particle(0.7), "`restitution` gives 0.7"),
        (particle(floor=-0.1), "its `gaps`"),
        (free, "had 2 gaps, not 0"),
    ):
        with pytest.raises(ValueError, match=message):
            sta.load(path, system=other)
    sta.save(path, sta.shortcut(sta.Transfer(free, 1, 2), 1.0))
    with pytest.raises(ValueError, match="had 0 gaps, not 2"):
        sta.load(path, system=particle())


def test_a_batch_of_restitutions_is_saved(tmp_path):
    design = lambda e: sta.shortcut(sta.Transfer(particle(e), 1, 2), 1.0)
    sta.save(tmp_path / "batch.sta", jax.vmap(design)(jnp.array([0.1, 0.2])))
    loaded = sta.load(tmp_path / "batch.sta", system=particle(0.1))
    assert loaded.transfer.system.restitution.tolist() == [0.1, 0.2]


def _floor(q, p):
    return q


def test_a_system_with_stops_pickles():
    system = sta.System(lagrangian, gaps=_floor, restitution=0.3)
    copy = pickle.loads(pickle.dumps(system))
    assert copy.gaps is _floor and copy.restitution == 0.3


def test_a_checkpoint_knows_a_stop_that_its_probes_never_hit(tmp_path):
    def run(ceiling, restitution):
        system = sta.System(
            lambda q, v, p: v @ v / 2,
            gaps=lambda q, p: ceiling - q,
            restitution=restitution,
        )
        still = Dropped(sta.Transfer(system, 0, 0), jnp.array(1.0))
        return sta.sweep(still, sta.Ensemble(np.zeros(4)), checkpoint=tmp_path)

    assert run(9.0, 0.5).ok.all() and run(9.0, 0.5).ok.all()
    for changed in ((9.0, 0.6), (9.001, 0.5)):
        with pytest.raises(ValueError, match="different problem"):
            run(*changed)


def test_stops_need_a_kinetic_energy_that_is_quadratic():
    wall = lambda q, p: q[0]
    quick = sta.System(lambda q, v, p: -jnp.sqrt(9e16 - v @ v), gaps=wall)
    with pytest.raises(ValueError, match="`gaps` needs.*quadratic"):
        sta.Transfer(quick, 1, 2)
    normed = sta.System(lambda q, v, p: jnp.linalg.norm(v) ** 2, gaps=wall)
    assert sta.Transfer(normed, 1, 2).num_inputs == 1
