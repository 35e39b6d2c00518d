"""A solve under JAX's transformations: derivatives of a solution, error bars, and `jax.vmap`."""
