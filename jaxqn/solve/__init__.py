"""The state machine and its drivers. Internal: the public names are those of `jaxqn`."""
