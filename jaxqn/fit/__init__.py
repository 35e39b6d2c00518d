"""The least-squares machines: plain Levenberg-Marquardt steps, and careful ones for the fits that need them."""
