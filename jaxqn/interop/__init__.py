"""The faces that other libraries call."""
