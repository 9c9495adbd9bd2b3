"""Ridge regression on features: tuned on the pilot, solved from sums over all rows."""
