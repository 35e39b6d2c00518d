"""The entry points: their options, and their results."""
