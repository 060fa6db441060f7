"""Thermal starts in true wells, against quadrature and rejection sampling."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import ks_2samp

import jaxsta as sta
from jaxsta.compiler._scalars import join
from jaxsta.simulation.ensembles import MEMBER_AXIS, bind_ensemble
from tests.atom import DEPTH, in_a_tweezer

pytestmark = pytest.mark.slow


class Rest(sta.AbstractProtocol):
    transfer: sta.Transfer
    duration: float = 1.0

    def input(self, t):
        raise NotImplementedError

    reference = input


def starts(transfer, size=20_000, **errors):
    """Return the members' (q, v), with no run."""
    members = bind_ensemble(Rest(transfer), sta.Ensemble(size=size, **errors))[0]
    start = lambda x: jnp.concatenate(join(x.initial_state(transfer)))
    return jax.jit(jax.vmap(start, (MEMBER_AXIS,)))(members.take(range(size)))


def by_rejection(energy, kT, box, is_bound=lambda energy: True):
    generator = np.random.default_rng(0)
    states = generator.uniform(*np.transpose(box), (4_000_000, len(box)))
    energies = energy(*states.T)
    return states[
        (generator.exponential(kT, len(states)) > energies) & is_bound(energies)
    ]


def at_rest(lagrangian, q, **more):
    return sta.Transfer(sta.System(lagrangian, **more), q, q)


def beam(x, y):
    return 1 - jnp.exp(-(x**2) - (x + y) ** 2)


# For each: the energy, kT, a box that holds the well, which energies are bound, and the move.
WELLS = {
    "a pendulum, up to its top": (
        *(
            lambda q, v: v**2 / 2 + 1 - np.cos(q),
            0.8,
            [(-np.pi, np.pi), (-5, 5)],
            np.isfinite,
        ),
        lambda: at_rest(lambda q, v, p: v @ v / 2 + jnp.cos(q[0]), 0),
    ),
    "a spring beside a stop": (
        *(lambda q, v: (v**2 + q**2) / 2, 1.0, [(-0.3, 5), (-5, 5)], np.isfinite),
        lambda: at_rest(
            lambda q, v, p: (v @ v - q @ q) / 2, 0, gaps=lambda q, p: q + 0.3
        ),
    ),
    "a quartic spring, with a mass that varies": (
        *(
            lambda q, v: np.exp(q) * v**2 / 2 + 1e-4 * q**2 + q**4,
            1.0,
            [(-2, 2), (-9, 9)],
            None,
        ),
        lambda: at_rest(lambda q, v, p: jnp.exp(q) * v**2 / 2 - 1e-4 * q**2 - q**4, 0),
    ),
    "Morse's, which opens onto a plateau": (
        *(
            lambda q, v: v**2 / 2 + np.expm1(-q) ** 2,
            0.3,
            [(-1, 12), (-2, 2)],
            lambda x: x < 1,
        ),
        lambda: at_rest(lambda q, v, p: v**2 / 2 - jnp.expm1(-q) ** 2, 0),
    ),
    "a beam in a plane": (
        *(lambda x, y, u, v: (u**2 + v**2) / 2 + np.asarray(beam(x, y)), 0.3),
        *([(-3, 3), (-4, 4), (-1.5, 1.5), (-1.5, 1.5)], lambda x: x < 1),
        lambda: at_rest(
            lambda q, v, p: v @ v / 2 - beam(*q),
            [0, 0],
            trapped=lambda q, v, u, p: v @ v / 2 + beam(*q) < 1,
        ),
    ),
}


@pytest.mark.parametrize("name", WELLS)
def test_a_start_has_the_boltzmann_distribution_of_the_true_well(name):
    energy, kT, box, is_bound, transfer = WELLS[name]
    found = np.asarray(starts(transfer(), thermal_energy=kT))
    if is_bound is None:  # Uniform in momentum, and not in velocity.
        wanted = by_rejection(lambda q, p: energy(q, p / np.exp(q)), kT, box)
        wanted[:, 1] /= np.exp(wanted[:, 0])
    else:
        wanted = by_rejection(energy, kT, box, is_bound)
    for a, b in zip([*found.T, energy(*found.T)], [*wanted.T, energy(*wanted.T)]):
        assert ks_2samp(a, b).pvalue > 1e-3


@pytest.mark.parametrize("x64", [True, False])
def test_a_warm_tweezer_holds_all_of_its_atoms(x64):
    with jax.enable_x64(x64):
        move = in_a_tweezer()
        held = sta.Transfer(
            move.system, 0, 0, start_input=[0, DEPTH], target_input=[0, DEPTH]
        )
        rest = sta.InputTable(held, [0, 1e-7], [[0, DEPTH]])
        warm = lambda kT: sta.sweep(rest, sta.Ensemble(thermal_energy=kT, size=100_000))
        found = warm(0.2 * DEPTH).summary()
        assert (
            found.trapped > 0.9999
            and abs(found.mean_excitation / DEPTH - 0.2214) < 0.002
        )
        assert warm(0.0).summary().state_error.worst == 0
        with pytest.raises(ValueError, match="above the depth.*about 1.4e-26.*kelvin"):
            warm(50e-6)


def test_each_member_starts_in_its_own_well_and_a_key_keeps_its_harmonic_draws():
    masses = np.array([0.85, 0.9, 1, 3, 0.8])
    lifted = sta.Transfer(sta.systems.pendulum(), 1, 1)
    found = starts(lifted, 5, params={"m": masses}, thermal_energy=1e-14)[:, 0]
    assert_allclose(found[:4], np.arcsin(np.sin(1) / masses[:4]), atol=1e-6)
    assert np.isnan(found[4])  # Too light to be held anywhere.

    spring = lambda q, v, p: (v @ v - q @ q) / 2
    drawn = lambda *x, **more: starts(at_rest(*x, 0, **more), 500, thermal_energy=1e-6)
    assert_allclose(drawn(spring, gaps=lambda q, p: q + 1), drawn(spring), rtol=1e-12)
    assert_allclose(
        drawn(lambda q, v, p: v @ v / 2 + jnp.cos(q[0])), drawn(spring), atol=3e-6
    )


def test_gradients_in_the_temperature_and_the_depth():
    def spread(x):
        well = lambda q, p: p * (1 - jnp.exp(-q @ q))
        trapped = lambda q, v, u, p: v @ v / 2 + well(q, p) < p
        move = at_rest(
            lambda q, v, p: v @ v / 2 - well(q, p), 0, params=x[1], trapped=trapped
        )
        return jnp.mean(starts(move, 200, thermal_energy=x[0]) ** 2)

    x, spread = np.array([0.3, 1.0]), jax.jit(spread)
    changes = [spread(x + step) - spread(x - step) for step in 3e-3 * np.eye(2)]
    assert_allclose(jax.grad(spread)(x), np.array(changes) / 6e-3, rtol=0.03)
    assert np.isnan(spread(np.array([1.1, 1.0])))
