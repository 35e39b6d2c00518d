"""The `jaxqn` command: its flags, the classifiers that it fits, and what it prints and writes."""
