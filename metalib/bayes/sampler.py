"""Seeded chains of NumPyro's No-U-Turn sampler, compiled once for each shape of problem."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache, partial
from importlib.metadata import version
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo

from metalib.bayes import density
from metalib.bayes.problem import Priors, Problem
from metalib.cache import remembered
from metalib.cores import cores
from metalib.engines.arrays import Array
from metalib.progress import track

CHAINS = 4
_ACCEPTANCE = 0.9
# In warm-up and after it. Tuning a step size needs no long trajectories.
_DEPTH = (5, 7)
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
        lowered = _chain.lower(keys[0], problem, priors, draws, warmup)
        compiled = lowered.compile(_known_options())

    def run(key: Array) -> Draws:
        # The setting holds for one thread only, and leaves the user's own JAX code alone.
        with jax.enable_x64():
            return Draws(*map(np.asarray, compiled(key, problem, priors)))

    with ThreadPoolExecutor(cores()) as pool:
        chains = list(track(pool.map(run, keys), CHAINS, "sampling"))
    return Draws(*(np.stack(field) for field in zip(*chains, strict=True)))


@cache
def _known_options() -> dict[str, Any]:
    """Those of the compiler's options that this version of XLA has."""
    known = {}
    for name, value in _SMALL_ARRAYS.items():
        with suppress(jax.errors.JaxRuntimeError):
            jax.jit(jnp.negative).lower(1.0).compile({name: value})
            known[name] = value
    return known


@partial(jax.jit, static_argnames=("draws", "warmup"))
def _chain(key: jax.Array, problem: Problem, priors: Priors, draws: int, warmup: int) -> Any:
    def potential(position: jax.Array) -> jax.Array:
        return -density.evaluate(position, problem, priors).log_density

    start, step = hmc(potential, algo="NUTS")
    placing, moving = jax.random.split(key)
    position = jax.random.uniform(placing, (density.size(problem),), minval=-1, maxval=1)
    state = start(
        # Each use of the density is compiled anew, so warm-up's first step has no true gradient.
        ParamInfo(position, jnp.zeros(()), jnp.zeros_like(position)),
        warmup,
        step_size=0.1,
        target_accept_prob=_ACCEPTANCE,
        max_tree_depth=_DEPTH,
        rng_key=moving,
    )

    def advance(state: Any, _: None) -> tuple[Any, Any]:
        point = density.evaluate(state.z, problem, priors)
        following = step(state._replace(potential_energy=-point.log_density))
        return following, (point.coefficients, point.between, state.diverging)

    # The starting point comes first.
    path = jax.lax.scan(advance, state, length=1 + warmup + draws)[1]
    return [field[1 + warmup :] for field in path]
