"""The checks on a study, and the verdict that they add up to."""
