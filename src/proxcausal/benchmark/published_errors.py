"""Mean squared errors published with the paper.

They come from its table and from the saved output of its authors' notebooks. Some are medians read
off a figure, and where several settings of a baseline were tried, this is the best.
"""

_METHODS = ("published protocol", "kpv", "pmmr", "knc", "pkipw")
_TABLE = {
    ("low-dimensional", 500): (0.116, 0.087, 0.065, 0.157, 0.112),
    ("low-dimensional", 1000): (0.070, 0.046, 0.047, 0.167, 0.105),
    ("low-dimensional", 2000): (0.079, 0.036, 0.028, 0.150, 0.197),
    ("abortion and crime", 1500): (0.0265, 0.017, 0.0124, 0.0236, 0.0296),
    ("grade retention, maths", 3000): (0.0048, 0.0042, 0.0026, 0.0051, 0.0088),
    ("grade retention, reading", 3000): (0.0025, 0.0022, 0.0010, 0.0021, 0.0054),
    ("setting 1", 1000): (0.0055, 0.0418, None, 0.2975, None),
    ("setting 2", 1000): (0.0093, 0.0054, None, 0.0109, None),
    ("setting 3", 1000): (0.0035, 0.0512, None, 0.2551, None),
    ("setting 4", 1000): (0.0153, 0.0090, None, 0.0133, None),
    ("setting 5", 1000): (0.0113, 0.0198, None, 0.0331, None),
    ("setting 6", 1000): (0.1844, 0.0539, None, 0.0957, None),
    ("dSprites", 2000): (23.6, 26.6, 20.9, 33.8, None),
}
# Lower still, from the saved notebooks of the same authors' doubly robust networks of 2026.
_NETWORKS = {
    ("low-dimensional", 2000): 0.0264,
    ("low-dimensional", 5000): 0.0148,
    ("low-dimensional", 20_000): 0.0069,
    ("abortion and crime", 1500): 0.0086,
    ("grade retention, maths", 3000): 0.00081,
    ("grade retention, reading", 3000): 0.00064,
    ("dSprites", 2000): 17.8,
}


def published_error(study: str, rows: int, method: str) -> float | None:
    """The method's own figure. Our variants get the figure that they set out to beat."""
    study = study.removesuffix(", redrawn")
    errors = dict(zip(_METHODS, _TABLE.get((study, rows), ()), strict=False))
    if method == "auto":
        return min(filter(None, [*errors.values(), _NETWORKS.get((study, rows))]), default=None)
    return errors.get("published protocol" if method == "treatment-bridge" else method)
