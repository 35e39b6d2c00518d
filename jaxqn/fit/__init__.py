"""The least-squares machines: quick Levenberg-Marquardt steps, and careful ones for the fits that need them."""
