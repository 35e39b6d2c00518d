"""Traced programs as data: comparing them, weighing them, and compiling them well. No optimization."""
