"""The least-squares machine: Levenberg and Marquardt's steps, with a secant estimate of the second-order term."""
