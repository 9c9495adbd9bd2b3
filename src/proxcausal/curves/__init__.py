"""The forms that a fitted curve takes, and its covariance. None of them holds the data."""
