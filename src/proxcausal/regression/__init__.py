"""Regressions from sums over rows, and the ways to choose their penalties."""
