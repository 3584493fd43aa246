"""MCMC on plain arrays. `density` and `sampler` import JAX, so import them only when needed."""

import warnings

# NumPyro imports a notebook progress bar, which we never show, and which warns without widgets.
with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "IProgress not found")
    import tqdm.auto  # noqa: F401
