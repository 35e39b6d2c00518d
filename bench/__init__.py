"""Benchmarks and reproductions. See docs/performance.md and docs/reproductions.md."""
