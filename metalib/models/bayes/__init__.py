"""MCMC. `density` and `sampler` import JAX, so import them only when needed."""
