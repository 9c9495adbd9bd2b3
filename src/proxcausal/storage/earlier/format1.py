"""The migration from format 1 to format 2. It maps JSON to JSON, and leaves the arrays alone.

In format 1 a node is a plain value, a list, {"map": {...}}, {"array": 7} for the member 7.npy, or
{"record": name, "fields": {...}}.
"""

from collections.abc import Callable
from typing import Any

Fields = dict[str, Any]


def migrate(node: Any) -> Any:
    """The same node in format 2."""
    if isinstance(node, list):
        return [migrate(item) for item in node]
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return f"{node['array']}.npy"
    parts = node["map" if "map" in node else "fields"]
    migrated = {key: migrate(parts[key]) for key in parts}
    return migrated if "map" in node else _RECORDS[node["record"]](migrated)


def _renamed(kind: str | None = None, /, **names: str) -> Callable[[Fields], Fields]:
    """A record that only changes some keys, from each keyword to its value."""
    tag = {"kind": kind} if kind else {}
    return lambda fields: tag | {names.get(key, key): value for key, value in fields.items()}


def _doses(fields: Fields) -> Fields:
    histogram = {"edges": fields["histogram_edges"], "mass": fields["histogram"]}
    return {
        "default": fields["default"],
        "key": fields["landmarks"],
        "headline": fields["contrast"],
        "histogram": None if fields["discrete"] else histogram,
    }


def _bridge(fields: Fields) -> Fields:
    rename = _renamed(
        "bridge", bridges="stages", outcome_embedding="with_outcome", plain_embedding="with_one"
    )
    return rename(fields) | {"lambda2": [stage["lambda2"] for stage in fields["bridges"]]}


def _fit(fields: Fields) -> Fields:
    fitted, comparison = fields["fitted"], fields["comparison"]
    curves = [fitted["curve"], *fitted["components"].values()]
    return _renamed(schema="columns")(fitted) | {
        "answers": ["given"] if fitted["conditional"] else [],
        "covariance": fields["spread"],
        "comparisons": comparison["curves"],
        "bridge": next((curve for curve in curves if curve["kind"] == "bridge"), None),
        "balance": comparison["balance"],
    }


_RECORDS: dict[str, Callable[[Fields], Any]] = {
    "axes": _renamed(),
    "bridge": _renamed(
        dose_sums="by_dose",
        proxy_sums="by_proxy",
        own_sums="same_row",
        population="everyone",
        unexplained="beyond_basis",
    ),
    "bridge-curve": _bridge,
    "column": _renamed(),
    "comparison": _renamed(),
    "complete": _fit,
    "corrected": _renamed("corrected"),
    "doses": _doses,
    "encoding": lambda fields: fields["columns"],
    "factor": _renamed(axes="inputs"),
    "features": _renamed(gram="kernel", whitener="loadings"),
    "fitted": _renamed(),
    "gram": lambda fields: fields["terms"],
    "level-table": _renamed("levels"),
    "overlap": _renamed(),
    "penalty": _renamed(),
    "population": _renamed(given="received", means="coefficients", noise="leverage"),
    "product-basis": _renamed(whitener="loadings"),
    "provenance": _renamed(dropped="dropped_rows"),
    "roles": _renamed(),
    "schema": lambda fields: _renamed(encodings="roles")(fields) | {"absorbed": {}},
    "spread": _renamed(),
    "strength": _renamed(),
    "surface": _renamed("separable", population="means"),
    "terms": _renamed(unit_index="adjuster_index"),
    "unspanned": _renamed("residual"),
    "weighted-means": _renamed("knots"),
    "window": _renamed(),
    "wobble": _renamed(
        "parameters", surface="curve", coefficients="coefficient_factor", means="mean_factor"
    ),
}
