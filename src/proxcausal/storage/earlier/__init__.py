"""Fits that were saved in formats 1 to 3, which hold sums and no rows.

They give the numbers that they gave, so everything here is frozen. Nothing else in the package
depends on it: its models take over a few functions of `answers`, by `functools.singledispatch`.
"""
