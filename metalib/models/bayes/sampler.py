"""Seeded chains of NumPyro's No-U-Turn sampler, compiled once for each shape of problem."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import ParamInfo

from metalib.base.cores import cores
from metalib.base.progress import track
from metalib.engines.arrays import Array
from metalib.models.bayes import density
from metalib.models.bayes.problem import Priors, Problem

CHAINS = 4
# The compiled code has room for this many steps, so that it serves any number of draws.
_ROOM = 100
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
    problem: Problem, priors: Priors, lengths: Iterable[int], warmup: int, seed: tuple[int, int]
) -> Iterator[Draws]:
    """Yield all the draws since warm-up, each time that the chains reach one of the `lengths`.

    The draws depend on the seed, and not on the pauses or the number of workers.
    """
    with jax.enable_x64():
        keys = np.random.SeedSequence(seed).generate_state(2 * CHAINS).reshape(CHAINS, 2)
        states = [_first_state(key, density.size(problem), warmup) for key in keys]
        compiled = _advance.lower(states[0], 0, problem, priors, warmup).compile(_known_options())

    def run(steps: int, state: HMCState) -> tuple[HMCState, list[Array]]:
        paths = []
        # The setting holds for one thread only, and leaves the user's own JAX code alone.
        with jax.enable_x64():
            for done in range(0, steps, _ROOM):
                taken = min(_ROOM, steps - done)
                state, path = jax.device_get(compiled(state, taken, problem, priors))
                paths.append([field[:taken] for field in path])
        return state, [np.concatenate(field) for field in zip(*paths, strict=True)]

    def run_all(steps: int, description: str) -> list[Array]:
        with ThreadPoolExecutor(cores()) as pool:
            runs = list(track(pool.map(partial(run, steps), states), CHAINS, description))
        states[:] = [state for state, _ in runs]
        return [np.stack(field) for field in zip(*(path for _, path in runs), strict=True)]

    run_all(warmup, "warming up")
    states[:] = _tuned_alike(states)
    # Each step records the point that it leaves, and the first of those is from warm-up.
    blocks, done = [], -1
    for length in lengths:
        blocks.append(run_all(length - done, "sampling"))
        done = length
        yield Draws(*(np.concatenate(field, axis=1)[:, 1:] for field in zip(*blocks, strict=True)))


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


@partial(jax.jit, static_argnames="warmup")
def _advance(
    state: HMCState, steps: int, problem: Problem, priors: Priors, warmup: int
) -> tuple[HMCState, Any]:
    """Take up to `_ROOM` steps. Warm-up and sampling share this, and so one compilation."""
    evaluate = partial(density.evaluate, problem=problem, priors=priors)
    step = _kernel(lambda at: -evaluate(at).log_density, state.rng_key, state.z, warmup)[1]

    def advance(at: jax.Array, carried: tuple[HMCState, Any]) -> tuple[HMCState, Any]:
        state, path = carried
        point = evaluate(state.z)
        recorded = (point.coefficients, point.between, state.diverging)
        path = [field.at[at].set(value) for field, value in zip(path, recorded, strict=True)]
        return step(state._replace(potential_energy=-point.log_density)), path

    dimension, terms = len(problem.events), len(problem.covariates)
    path = [jnp.zeros((_ROOM, dimension, n)) for n in (terms, dimension)] + [jnp.zeros(_ROOM, bool)]
    return jax.lax.fori_loop(0, steps, advance, (state, path))
