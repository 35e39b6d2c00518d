"""What suits XLA and the device: branches, loops and hints. None of it changes a value."""
