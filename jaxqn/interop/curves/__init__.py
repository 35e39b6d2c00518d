"""`curve_fit`: SciPy's call, as a face over the batched least squares."""
