"""The experiments behind `proxcausal benchmark`."""
