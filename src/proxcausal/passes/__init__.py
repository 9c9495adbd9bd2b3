"""Sums over all the rows, wherever they are, and every shortcut for large tables."""
