"""The experiments of the papers, reproduced."""
