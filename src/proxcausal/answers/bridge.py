"""The treatment bridge itself, at rows that the user gives."""

from typing import Any

import numpy as np

from proxcausal._errors import DataError, listing
from proxcausal._types import Array
from proxcausal.model.model import Model
from proxcausal.scores.population import Population


def bridge_weights(
    model: Model, treatment: Any, treatment_proxy: Any, covariates: Any, population: Population
) -> Array:
    if model.copies:
        rows = treatment, treatment_proxy, covariates
        each = (bridge_weights(k.model, *rows, k.population(population)) for k in model.copies)
        return np.asarray(sum(each) / len(model.copies))
    schema = model.schema
    if model.bridge is None and schema.absorbed:
        raise DataError(f"The treatment bridge cannot adjust for {listing(schema.absorbed)}.")
    if model.bridge is None:
        method = model.provenance.method
        raise DataError(f'{method} has no treatment bridge. Use "treatment-bridge".')
    points = {
        "a": schema["a"].read(treatment, "treatment")[1],
        "z": schema["z"].read(treatment_proxy, "treatment_proxy")[1],
    }
    points["x"] = np.empty((len(points["a"]), 0))
    if schema["x"].width:
        if covariates is None:
            raise DataError(f"The bridge needs the covariates {listing(schema['x'].names)}.")
        points["x"] = schema["x"].read(covariates, "covariates")[1]
    if len({len(values) for values in points.values()}) > 1:
        raise DataError("The bridge's arguments differ in length. Give one row a unit in each.")
    return model.bridge.weights(points, population)
