"""Reproductions, one command a paper. docs/benchmarks-methods.md holds their tables."""
