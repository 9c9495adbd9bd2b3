"""What a result says, in the words and tables that the text and HTML views share."""

import textwrap
from dataclasses import asdict

import pandas as pd

from proxcausal._errors import listing
from proxcausal._types import Array
from proxcausal.report.formatting import aligned, as_text, dose_text, number, printable
from proxcausal.results.result import Result

_WIDTH = 96


def title(result: Result) -> str:
    outcome = printable(result._fitted.schema.outcome.name)
    return f"Effect of {treatment_name(result)} on {outcome}"


def treatment_name(result: Result) -> str:
    names = result._fitted.schema["a"].names
    return printable(", ".join(names)) if len(names) <= 3 else f"{len(names):,} treatment columns"


def headline(result: Result) -> str:
    """The finding, in one sentence."""
    fitted = result._fitted
    doses = _decode(result, fitted.doses.contrast)
    effect = result.effect(doses.iloc[[1]], doses.iloc[[0]])
    outcome = fitted.schema.outcome
    size, lower, upper = (
        number(value, outcome.scale) for value in (abs(effect.estimate), effect.lower, effect.upper)
    )
    low, high = (", ".join(map(dose_text, row)) for row in doses.itertuples(index=False))
    move = (
        f"from {low} to {high}"
        if doses.shape[1] <= 3
        else "from the first default dose to the last"
    )
    if result.diagnostics.trust in ("low", "unchecked"):
        change = f"goes with a {'rise' if effect.estimate > 0 else 'fall'} in"
    else:
        change = f"is estimated to {'raise' if effect.estimate > 0 else 'lower'}"
    unclear = ", so the data cannot rule out no change" * (effect.lower <= 0 <= effect.upper)
    return (
        f"Moving {treatment_name(result)} {move} {change} mean {printable(outcome.name)} "
        f"by {size} (95% interval for the change: {lower} to {upper}){unclear}."
    )


def landmark_doses(result: Result) -> pd.DataFrame:
    """A few doses that span the data, in order."""
    doses = result._fitted.doses
    table = _decode(result, doses.landmarks)
    return table if doses.discrete else table.sort_values(table.columns[0], ignore_index=True)


def effects(result: Result) -> tuple[str, pd.DataFrame]:
    """The reference dose, and a text table of the change from it to each other landmark."""
    doses = _decode(result, result._fitted.doses.landmarks)
    changes = [result.effect(doses.iloc[[row]], doses.iloc[[0]]) for row in range(len(doses))]
    numbers = pd.DataFrame(map(asdict, changes)).drop(columns="level")
    table = text_table(
        result, pd.concat([doses, numbers.rename(columns={"estimate": "change"})], axis=1)
    )
    return ", ".join(table.iloc[0, : -numbers.shape[1]]), table.iloc[1:]


def text_table(result: Result, table: pd.DataFrame) -> pd.DataFrame:
    schema = result._fitted.schema
    return as_text(table, len(schema["a"].columns), schema.outcome.scale)


def facts(result: Result) -> dict[str, str]:
    """The data and settings behind the fit."""
    provenance = result._fitted.provenance
    rows = f"{provenance.rows:,}"
    if provenance.dropped:
        rows += f" ({provenance.dropped:,} dropped for missing values)"
    lines = {"Method": f"{provenance.method}: {provenance.settings}", "Rows": rows}
    for role, names in asdict(provenance.roles).items():
        if names:
            lines[role.replace("_", " ").capitalize()] = listing(names, 200)
    if provenance.options:
        lines["Options"] = provenance.options
    versions = ", ".join(f"{name} {version}" for name, version in provenance.versions.items())
    return lines | {"Seed": str(provenance.seed), "Versions": versions}


def diagnostics_text(result: Result) -> str:
    lines = repr(result.diagnostics).splitlines()
    return "\n".join(textwrap.fill(line, _WIDTH, subsequent_indent="  ") for line in lines)


def summary(result: Result) -> str:
    """The finding, the curve at a few doses, and the diagnostics."""
    curve = result.curve(landmark_doses(result)).drop(columns=["band_lower", "band_upper"])
    parts = [
        f"{title(result)}\nMethod: {result.method}. Rows: {facts(result)['Rows']}.",
        textwrap.fill(headline(result), _WIDTH),
        aligned(text_table(result, curve)),
        diagnostics_text(result),
    ]
    return "\n\n".join(parts)


def _decode(result: Result, doses: Array) -> pd.DataFrame:
    """Doses in their own units; quantiles are rounded to values that read well."""
    treatment = result._fitted.schema["a"]
    table = treatment.decode(doses)
    if result._fitted.doses.discrete:
        return table
    (column,) = treatment.columns
    spread = float(abs(result._fitted.doses.contrast[1, 0] - result._fitted.doses.contrast[0, 0]))
    rounded = table.map(lambda dose: float(number(dose, 10 * spread * column.scale)))
    return rounded.clip(column.low, column.high)
