"""The sentences that the text and HTML views share, and the summary."""

from dataclasses import asdict, replace

from proxcausal._errors import listing
from proxcausal._text import series, wrapped
from proxcausal.answers.answer import Answer, answer
from proxcausal.answers.request import Request
from proxcausal.answers.scales import DIFFERENCE
from proxcausal.answers.sensitivity import weakest_arrows
from proxcausal.checks.diagnostics import Diagnostics
from proxcausal.model.model import Model
from proxcausal.views import fragility, phrases, tables
from proxcausal.views.finding import headline
from proxcausal.views.formatting import format_table

_MOST_ARMS = 12


def title(model: Model) -> str:
    return f"Effect of {phrases.treatment_name(model)} on {phrases.outcome_name(model)}"


def rows_text(model: Model) -> str:
    """The rows, by arm if there are few arms."""
    provenance, counts = model.provenance, model.doses.counts
    text = f"{provenance.rows:,}"
    if provenance.dropped:
        text += f" ({provenance.dropped:,} dropped for missing values)"
    if model.copies:
        text += f" in each of {len(model.copies)} imputed copies"
    if counts is not None:
        labels = phrases.dose_labels(model.schema["a"].decode(model.doses.default))
        arms = [f"{count:,.0f} with {label}" for count, label in zip(counts, labels, strict=True)]
        more = [f"{len(arms) - _MOST_ARMS} more arms"] * (len(arms) > _MOST_ARMS)
        text += f", of which {series(arms[:_MOST_ARMS] + more)}"
    return text


def facts(model: Model) -> dict[str, str]:
    """The data and settings behind the fit."""
    provenance = model.provenance
    lines = {"Method": f"{provenance.method}: {provenance.settings}", "Rows": rows_text(model)}
    for role, names in asdict(provenance.roles).items():
        if names:
            lines[role.replace("_", " ").capitalize()] = listing(names, 200)
    if provenance.options:
        lines["Options"] = provenance.options
    versions = ", ".join(f"{name} {version}" for name, version in provenance.versions.items())
    return lines | {"Seed": str(provenance.seed), "Versions": versions}


def checked_effect(request: Request) -> str:
    """Which effect the checks speak of, if it is not the one that was asked for."""
    model = request.model
    whole = model.outcome.checked(model)
    if request.is_default and request.scale is DIFFERENCE and whole is model:
        return ""
    move = phrases.move(Request(model).headline())
    what = f"in {whole.outcome.quantity(whole)} " * (whole is not model)
    return f"In these checks, the effect is the difference {what}{move} in the whole population."


def diagnostics_text(request: Request, diagnostics: Diagnostics) -> str:
    return wrapped(*repr(diagnostics).splitlines(), checked_effect(request))


def difference(request: Request) -> Answer:
    """The headline effect as a difference, which sensitivity analysis works on."""
    return answer(request.model, replace(request.headline(), scale=DIFFERENCE))


def sensitivity_text(request: Request) -> str:
    """Empty where there is no analysis."""
    found = difference(request)
    lines = [f"- {fragility.sentence(arrow)}" for arrow in weakest_arrows(request.model, found)]
    effect = f"{phrases.move(found.question)} {phrases.among(request.model, request.population)}"
    return wrapped(f"What it would take to erase the effect {effect}:", *lines) if lines else ""


def summary(request: Request, diagnostics: Diagnostics) -> str:
    model = request.model
    shown = [tables.curve(request, brief=True, band=False)]
    shown += [section.table for section in model.outcome.sections(request)]
    shown += [tables.subgroups(request)] if request.subgroups() else []
    # With two arms, the one test is the headline's own.
    shown += (
        [tests] if len(tests := tables.tests(request)) > (len(model.doses.default) == 2) else []
    )
    parts = [
        wrapped(title(model), f"Method: {model.provenance.method}. Rows: {rows_text(model)}."),
        wrapped(headline(request, diagnostics)),
        *(format_table(table).rstrip() for table in shown),
        diagnostics_text(request, diagnostics),
        sensitivity_text(request),
    ]
    return "\n\n".join(filter(None, parts))
