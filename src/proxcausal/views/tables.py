"""The frames that users get. Each says in ``attrs["caption"]`` which question it answers."""

from dataclasses import replace
from typing import Any

import pandas as pd

from proxcausal._errors import listing
from proxcausal.answers.answer import answer, check_range
from proxcausal.answers.comparisons import compare_effects
from proxcausal.answers.hypotheses import hypotheses
from proxcausal.answers.populations import can_narrow, one_slope, subgroup_values
from proxcausal.answers.question import Question
from proxcausal.answers.request import Request
from proxcausal.answers.scales import DIFFERENCE
from proxcausal.answers.sensitivity import sensitivity as analyse
from proxcausal.model.model import Model
from proxcausal.scores.population import Population
from proxcausal.views import phrases


def curve(request: Request, *, brief: bool = False, band: bool = True) -> pd.DataFrame:
    """``brief`` is for a few doses, unless the request names its own."""
    question = request.key_curve() if brief else request.curve()
    return _at_doses(request.model, question, band)


def slope(request: Request) -> pd.DataFrame:
    return _at_doses(request.model, replace(request.curve(), slope=True), True)


def covariance(request: Request) -> pd.DataFrame:
    model, question = request.model, request.curve()
    labels = phrases.dose_labels(question.doses.table)
    matrix = pd.DataFrame(answer(model, question).covariance, columns=labels)
    table = pd.concat([pd.Series(labels, name="dose"), matrix], axis=1)
    text = phrases.subject(model, question)
    return captioned(table, f"Covariance of the {text[0].lower()}{text[1:]}.", 1, None)


def effects(request: Request) -> pd.DataFrame:
    """One row a dose and subgroup."""
    model, question, parts = request.model, request.effects(), []
    width = question.doses.table.shape[1]
    for population in request.by or (request.population,):
        table = answer(model, replace(question, population=population)).table()
        table.insert(width, _free("reference", table), _reference(question))
        for name, value in reversed(subgroup_values(model, population).items()):
            table.insert(0, _free(name, table), value)
        parts.append(table)
    table = pd.concat(parts, ignore_index=True)
    return _of_effects(model, question, table, table.columns.tolist().index("estimate"))


def subgroups(request: Request) -> pd.DataFrame:
    """The headline effect, in the population and then in each of its subgroups."""
    model, question = request.model, request.headline()
    known = set(phrases.conditions(model, request.population))

    def row(population: Population) -> pd.DataFrame:
        fixed = [each for each in phrases.conditions(model, population) if each not in known]
        table = answer(model, replace(question, population=population)).table().iloc[:, -6:]
        return pd.concat([pd.Series([", ".join(fixed) or "all"], name="subgroup"), table], axis=1)

    rows = map(row, [request.population, *request.subgroups()])
    return _of_effects(model, question, pd.concat(rows, ignore_index=True), 1)


def methods(request: Request) -> pd.DataFrame:
    model, question = request.model, request.headline()
    return _of_effects(model, question, compare_effects(model, question), 1)


def sensitivity(request: Request, arrow: Any = None, sizes: Any = None) -> pd.DataFrame:
    model, question = request.model, replace(request.headline(), scale=DIFFERENCE)
    table = _of_effects(model, question, analyse(model, answer(model, question), arrow, sizes), 3)
    table.attrs["caption"] += (
        " Each row supposes a direct effect of that size, from source to target."
    )
    return table


def tests(request: Request) -> pd.DataFrame:
    model, table = request.model, hypotheses(request)
    caption = (
        f"Wald tests about the effect of {phrases.treatment_name(model)} on "
        f"{model.outcome.quantity(model, article=True)}, {phrases.among(model, request.population)}"
    )
    caption += "." if model.doses.discrete else ", over the range of the doses."
    if table["hypothesis"].str.startswith("same").any():
        doses = "between arms" if model.schema["a"].labelled else phrases.move(request.headline())
        caption += f" Subgroups are compared in the difference {doses}."
    untested = [
        name
        for name in model.modifiers
        if can_narrow(model, request.population, name)
        and f"same effect across {name}" not in set(table["hypothesis"])
    ]
    if untested:
        units = "clusters" if model.provenance.clusters else "rows"
        caption += f" The subgroups of {listing(untested)} have too few {units} to be compared."
    return captioned(table, caption, 1, 10.0)


def _at_doses(model: Model, question: Question, band: bool) -> pd.DataFrame:
    table, scale = answer(model, question).table(band=band), model.schema.outcome.scale
    if not question.slope:
        check_range(model, table[["estimate", "lower", "upper"]].to_numpy())
    limits = "intervals for one dose at a time" + ", and a band for all at once" * band
    caption = (
        f"{phrases.subject(model, question)}, with {phrases.percent(question.level)} {limits}."
    )
    scale /= model.schema["a"].columns[0].scale if question.slope else 1.0
    return captioned(table, caption, question.doses.table.shape[1], scale)


def _of_effects(model: Model, question: Question, table: pd.DataFrame, keys: int) -> pd.DataFrame:
    caption = (
        f"{phrases.subject(model, question)}, with {phrases.percent(question.level)} intervals."
    )
    caption += f" {note}" if (note := one_slope(model, question.population)) else ""
    caption += " Standard errors are those of its logarithm." * question.scale.is_ratio
    return captioned(table, caption, keys, model.outcome.size(model, question.scale))


def captioned(table: pd.DataFrame, caption: str, keys: int, scale: float | None) -> pd.DataFrame:
    """``keys`` columns name a row. The rest are shown to a thousandth of ``scale``."""
    table.attrs = {"caption": caption, "keys": keys, "scale": scale}
    return table


def _reference(question: Question) -> Any:
    assert question.reference is not None
    table = question.reference.table
    return table.iloc[0, 0] if table.shape[1] == 1 else phrases.reference_label(question)


def _free(name: str, table: pd.DataFrame) -> str:
    return name if name not in table else _free(f"{name}_", table)
