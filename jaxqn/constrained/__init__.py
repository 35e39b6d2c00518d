"""General constraints, by an augmented Lagrangian around the solver, which knows nothing of them."""
