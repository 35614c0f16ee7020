"""Benchmarks and experiments; see docs/performance.md."""
