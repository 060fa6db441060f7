"""This module tells what differs between the runs of a sweep."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..._arguments import (
    as_count,
    as_floats,
    as_positive,
    as_scalar,
    check_sign,
    has_tracer,
    on_device,
)
from ..._memory import check_memory
from ..._module import replaceable
from ...formats import stored_as
from ...mechanics.model._params import (
    dotted_name,
    is_one_parameter,
    parameter_name,
    register_dataclasses,
)
from ._noise import AbstractNoise
from ._random import AbstractDistribution

# Members are counted in 32 bits; `tune` takes unseen ones from just past the end.
MAX_MEMBERS = 2**32 - 2**20

# On the measured positions, and on the velocities.
MEASUREMENT_NOISES = ("measurement_noise", "velocity_measurement_noise")

# Before a parameter's name, for the noise on it.
ON_PARAMETER = "noise on "

Source = Array | AbstractDistribution


def is_drawn(x: Any) -> bool:
    return isinstance(x, AbstractDistribution | AbstractNoise)


def grid(low: Any, high: Any, n: Any) -> Float[Array, "points dimensions"]:
    """Make an even grid from `low` to `high`, ends included, one point a row.

    `n` is the number of points on every axis, or one for each. The last axis varies
    fastest.
    """
    ends = [as_floats("low", low), as_floats("high", high)]
    shapes = {x.shape for x in ends} - {()}
    if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
        raise ValueError(
            "`low` and `high` must be scalars or equally long vectors, but have shapes "
            f"{ends[0].shape} and {ends[1].shape}."
        )
    dimensions = shapes.pop()[0] if shapes else np.size(n)
    counts = [as_count("n", k) for k in (n if np.ndim(n) else [n] * dimensions)]
    if len(counts) != dimensions:
        raise ValueError(f"`n` must be one count or {dimensions}, but got {n}.")
    points = math.prod(counts)
    check_memory(
        f"A grid of {points:.3g} points",
        24.0 * points * dimensions,
        "Lower `n`, or draw members from sta.Uniform and sweep with summary_only=True.",
    )
    xp: Any = jnp if has_tracer(ends) else np
    low, high = (xp.broadcast_to(xp.asarray(x), (dimensions,)) for x in ends)
    if xp is np and np.any(low > high):
        raise ValueError(f"`low` = {low} must not exceed `high` = {high}; swap them.")
    axes = []
    for i, count in enumerate(counts):
        # Weighting both ends makes them exact, and the middle of +-x exactly 0.
        fraction = np.arange(count) / (count - 1) if count > 1 else np.array([0.5])
        fraction = fraction.astype(low.dtype)
        axes.append(low[i] * fraction[::-1] + high[i] * fraction)
    rows = xp.stack(xp.meshgrid(*axes, indexing="ij"), -1).reshape(points, dimensions)
    return on_device(rows) if xp is np else rows


def _as_source(name: str, value: Any) -> Any:
    if isinstance(value, AbstractNoise) and name != "input_noise":
        raise TypeError(
            f"`{name}` must be an array, or a distribution such as sta.Gaussian(std). A "
            f"{type(value).__name__} serves only as `input_noise`, or in `params_noise`."
        )
    if value is None or is_drawn(value):
        return value
    array = as_floats(name, value)
    if array.ndim == 0 or len(array) == 0:
        raise ValueError(
            f"`{name}` must have a leading member axis, or be a distribution such as "
            f"sta.Gaussian(std), but has shape {array.shape}."
        )
    return array


def _as_params_noise(noises: Any) -> dict | None:
    if noises is None:
        return None
    each = jax.tree.leaves(noises, is_leaf=is_drawn)
    if not (isinstance(noises, dict) and all(map(is_drawn, each))):
        raise TypeError(
            "`params_noise` must be a dict from names of parameters to noises, such as "
            f'{{"omega": sta.WhiteNoise(density)}}, but got {noises!r:.80}.'
        )
    return jax.tree.map(lambda x: x, noises, is_leaf=is_drawn)


def _as_temperature(energy: Any, bath: Any) -> tuple[Array | None, bool]:
    if not isinstance(bath, bool | np.bool_):
        raise TypeError(
            f"`bath` must be True or False, but got {bath!r}. Its kT is `thermal_energy`."
        )
    if energy is not None:
        energy = as_scalar("thermal_energy", energy)
        check_sign("thermal_energy", energy, allow_zero=True)
    elif bath:
        raise ValueError(
            "`bath` needs a temperature. Give `thermal_energy`, which is kT."
        )
    return energy, bool(bath)


def _as_key(key: Any) -> Array:
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        seed = int(key) % 2**64
        return on_device(np.array([seed >> 32, seed % 2**32], np.uint32))
    if isinstance(key, jax.Array | np.ndarray):
        if key.shape == () and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            return jnp.asarray(key)
        if key.shape == () and jnp.issubdtype(key.dtype, jnp.integer):
            return jax.random.key(key)
        if key.shape == (2,) and key.dtype == np.uint32:
            return jnp.asarray(key)
    raise TypeError(f"`key` must be one jax.random.key or an integer, but got {key!r}.")


@replaceable
@stored_as("Ensemble")
class Ensemble(eqx.Module):
    """This is a set of perturbed runs. Each error is a distribution, or an array of members.

    Args:
        position_error, velocity_error: added to the initial state; (members, n).
        params: the plant's true parameters: the system's pytree, or some of its keys,
            with a leading member axis. A distribution is added to the nominal value.
            The protocol keeps the nominal parameters.
        input_noise: added after the actuator limits. A `WhiteNoise`, `ColoredNoise` or
            `MeasuredNoise`; a distribution, drawn anew for each hold; or an array, of
            (members, inputs) for a constant offset or of (members, holds, inputs).
        params_noise: a dict from names of parameters to noises or distributions, which are
            added to them. A parameter of the mass matrix is refused.
        noise_hold: how long each value of a noise lasts. For the three noises and the bath, the
            default is such that halving it changes a mean by under 1 %, and one that would lose
            8 % is refused. For a distribution the move is cut into 1,000 holds, and for an array
            into its own.
        thermal_energy: kT. Members start in the Boltzmann distribution of their own true well,
            over its bound states. Any initial errors are added.
        bath: add the Langevin force that goes with the Rayleigh function at that kT.
        measurement_noise: added to each measured position. An array is (members, n) or
            (members, samples, n).
        velocity_measurement_noise: the same, for each measured velocity.
        size: the number of members; needed when no error is an array.
        key: a JAX key or an integer; 0 by default.
        sampling: "sobol" draws the starts and the parameters from scrambled Sobol points, whose
            means converge sooner than "random" ones. A `size` that is a power of 2 is best.
    """

    position_error: Source | None
    velocity_error: Source | None
    params: PyTree
    input_noise: Source | AbstractNoise | None
    noise_hold: Float[Array, ""] | None
    measurement_noise: Source | None
    size: int = eqx.field(static=True)
    key: Array
    velocity_measurement_noise: Source | None
    params_noise: dict[str, Any] | None
    thermal_energy: Float[Array, ""] | None
    bath: bool = eqx.field(static=True)
    # None stands for "random".
    _sampling: str | None = eqx.field(static=True)

    @property
    def sampling(self) -> str:
        return self._sampling or "random"

    def __init__(
        self,
        position_error: Any = None,
        velocity_error: Any = None,
        params: PyTree = None,
        input_noise: Any = None,
        noise_hold: Any = None,
        measurement_noise: Any = None,
        size: int | None = None,
        key: Any = None,
        *,
        velocity_measurement_noise: Any = None,
        params_noise: dict[str, Any] | None = None,
        thermal_energy: Any = None,
        bath: bool = False,
        sampling: str = "random",
    ):
        if not (isinstance(sampling, str) and sampling in ("random", "sobol")):
            raise ValueError(
                f'`sampling` must be "random" or "sobol", not {sampling!r:.80}.'
            )
        self._sampling = None if sampling == "random" else sampling
        self.position_error = _as_source("position_error", position_error)
        self.velocity_error = _as_source("velocity_error", velocity_error)
        self.input_noise = _as_source("input_noise", input_noise)
        self.measurement_noise = _as_source("measurement_noise", measurement_noise)
        self.velocity_measurement_noise = _as_source(
            "velocity_measurement_noise", velocity_measurement_noise
        )
        register_dataclasses(params)
        self.params = jax.tree.map_with_path(
            lambda path, x: _as_source(parameter_name(path), x),
            params,
            is_leaf=lambda x: is_drawn(x) or is_one_parameter(x, params),
        )
        self.params_noise = _as_params_noise(params_noise)
        self.thermal_energy, self.bath = _as_temperature(thermal_energy, bath)
        if (
            noise_hold is not None
            and input_noise is None
            and not (params_noise or bath)
        ):
            raise ValueError(
                "`noise_hold` was given without `input_noise`, `params_noise` or `bath`; "
                "give one of those too."
            )
        self.noise_hold = (
            None if noise_hold is None else as_positive("noise_hold", noise_hold)
        )
        self.key = _as_key(0 if key is None else key)

        sizes = {n: len(x) for n, x in sources(self).items() if not is_drawn(x)}
        if size is not None:
            sizes["size"] = as_count("size", size)
        if not sizes:
            raise ValueError("`size` is needed, as no error is an array of members.")
        if len(set(sizes.values())) > 1:
            listed = ", ".join(f"`{name}` {count}" for name, count in sizes.items())
            raise ValueError(
                f"The numbers of members differ: {listed}. Each array needs one row for "
                "each member."
            )
        self.size = max(sizes.values())
        if self.size > MAX_MEMBERS:
            raise ValueError(
                f"`size` = {self.size:.3g} is over the limit of {MAX_MEMBERS:,} "
                "members. Run several ensembles, with different keys."
            )


def noisy_parameters(ensemble: Ensemble) -> dict[str, Any]:
    """Return `params_noise`, with any dicts inside it as dotted names."""
    found = jax.tree.leaves_with_path(ensemble.params_noise, is_leaf=is_drawn)
    return {dotted_name(path): noise for path, noise in found}


def sources(ensemble: Ensemble) -> dict[str, Any]:
    """Return the ensemble's errors, by name."""
    names = ("position_error", "velocity_error", "input_noise", *MEASUREMENT_NOISES)
    found = {name: getattr(ensemble, name) for name in names}
    for path, x in jax.tree.leaves_with_path(ensemble.params, is_leaf=is_drawn):
        found[parameter_name(path)] = x
    return {name: x for name, x in found.items() if x is not None}
