"""Reproductions, one command a paper. docs/papers.md holds their tables."""
