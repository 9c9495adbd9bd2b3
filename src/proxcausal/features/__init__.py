"""Kernels, their features, and the regressions on them."""
