"""Populations, the score, and its covariance."""
