"""Methods that learn from one pair an update."""
