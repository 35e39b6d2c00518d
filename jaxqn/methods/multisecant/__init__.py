"""Methods that learn from several pairs an update."""
