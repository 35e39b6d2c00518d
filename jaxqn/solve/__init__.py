"""The user's edge: options, pytrees, tracing, derivatives and results."""
