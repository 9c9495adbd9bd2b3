"""Intervals, bands and diagnostics."""
