"""Seeded chains of NumPyro's No-U-Turn sampler, compiled once for each shape of problem."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache, partial
from importlib.metadata import version
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import ParamInfo

from metalib.cache import remembered
from metalib.cores import cores
from metalib.engines.arrays import Array
from metalib.models.bayes import density
from metalib.models.bayes.problem import Priors, Problem
from metalib.progress import track

CHAINS = 4
_ACCEPTANCE = 0.9
# In warm-up too: shorter trajectories there linger near a singular Σ and tune the step too small.
_DEPTH = 7
# XLA's defaults suit large arrays. Here they triple a gradient's time and double the compiler's.
_SMALL_ARRAYS: dict[str, Any] = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_use_fusion_emitters": False,
}


class Draws(NamedTuple):
    """Each field starts with the axes (chains, draws)."""

    coefficients: Array
    between: Array
    diverged: Array


def sample(
    problem: Problem, priors: Priors, draws: int, warmup: int, seed: tuple[int, int]
) -> Draws:
    """The draws after warm-up. They depend on the seed, and not on the number of workers."""
    inputs = (problem, priors, draws, warmup, seed)
    versions = [version(package) for package in ("jax", "jaxlib", "numpyro")]
    return remembered(partial(_sample, *inputs), "sample", inputs, versions)


def _sample(
    problem: Problem, priors: Priors, draws: int, warmup: int, seed: tuple[int, int]
) -> Draws:
    with jax.enable_x64():
        keys = np.random.SeedSequence(seed).generate_state(2 * CHAINS).reshape(CHAINS, 2)
        states = [_first_state(key, density.size(problem), warmup) for key in keys]
        lowered = _advance.lower(states[0], 0, problem, priors, max(draws, warmup) + 1, warmup)
        compiled = lowered.compile(_known_options())

    def run(steps: int, state: HMCState) -> tuple[HMCState, Draws]:
        # The setting holds for one thread only, and leaves the user's own JAX code alone.
        with jax.enable_x64():
            state, path = jax.device_get(compiled(state, steps, problem, priors))
        # Each step records the point that it leaves.
        return state, Draws(*(field[1:steps] for field in path))

    with ThreadPoolExecutor(cores()) as pool:
        warm = _tuned_alike([state for state, _ in pool.map(partial(run, warmup), states)])
        runs = track(pool.map(partial(run, draws + 1), warm), CHAINS, "sampling")
        chains = [path for _, path in runs]
    return Draws(*(np.stack(field) for field in zip(*chains, strict=True)))


def _tuned_alike(states: list[HMCState]) -> list[HMCState]:
    """Pool the chains' tuning. One that ends warm-up in a tight spot would crawl ever after."""
    variances = np.median([state.adapt_state.inverse_mass_matrix for state in states], axis=0)
    tuning = {
        # Tuning errs far more often towards a small step than a large one.
        "step_size": np.sort([state.adapt_state.step_size for state in states])[-2],
        "inverse_mass_matrix": variances,
        "mass_matrix_sqrt": variances**-0.5,
        "mass_matrix_sqrt_inv": variances**0.5,
    }
    return [state._replace(adapt_state=state.adapt_state._replace(**tuning)) for state in states]


@cache
def _known_options() -> dict[str, Any]:
    """Those of the compiler's options that this version of XLA has."""
    known = {}
    for name, value in _SMALL_ARRAYS.items():
        with suppress(jax.errors.JaxRuntimeError):
            jax.jit(jnp.negative).lower(1.0).compile({name: value})
            known[name] = value
    return known


def _kernel(
    potential: Callable[[jax.Array], Any], key: jax.Array, position: jax.Array, warmup: int
) -> tuple[HMCState, Callable[[HMCState], HMCState]]:
    start, step = hmc(potential, algo="NUTS")
    state = start(
        # Each use of the density is compiled anew, so warm-up's first step has no true gradient.
        ParamInfo(position, jnp.zeros(()), jnp.zeros_like(position)),
        warmup,
        step_size=0.1,
        target_accept_prob=_ACCEPTANCE,
        max_tree_depth=_DEPTH,
        rng_key=key,
    )
    return state, step


@partial(jax.jit, static_argnames=("size", "warmup"))
def _first_state(key: Array, size: int, warmup: int) -> HMCState:
    placing, moving = jax.random.split(key)
    position = jax.random.uniform(placing, (size,), minval=-1, maxval=1)
    return _kernel(jnp.sum, moving, position, warmup)[0]


@partial(jax.jit, static_argnames=("room", "warmup"))
def _advance(
    state: HMCState, steps: int, problem: Problem, priors: Priors, room: int, warmup: int
) -> tuple[HMCState, Any]:
    """Take up to `room` steps. Warm-up and sampling share this, and so one compilation."""
    evaluate = partial(density.evaluate, problem=problem, priors=priors)
    step = _kernel(lambda at: -evaluate(at).log_density, state.rng_key, state.z, warmup)[1]

    def advance(at: jax.Array, carried: tuple[HMCState, Any]) -> tuple[HMCState, Any]:
        state, path = carried
        point = evaluate(state.z)
        found = (point.coefficients, point.between, state.diverging)
        path = [field.at[at].set(value) for field, value in zip(path, found, strict=True)]
        return step(state._replace(potential_energy=-point.log_density)), path

    dimension, terms = len(problem.events), len(problem.covariates)
    path = [jnp.zeros((room, dimension, n)) for n in (terms, dimension)] + [jnp.zeros(room, bool)]
    return jax.lax.fori_loop(0, steps, advance, (state, path))
