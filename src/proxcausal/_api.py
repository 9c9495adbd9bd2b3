"""The one call."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from proxcausal._errors import DataError, each_warning_once
from proxcausal._fit import Fit
from proxcausal._limits import within_memory
from proxcausal.methods.base import Method
from proxcausal.methods.registry import as_method
from proxcausal.model.fitting import fit_model
from proxcausal.model.model import Model
from proxcausal.model.pooling import pooled
from proxcausal.outcomes import as_it_is
from proxcausal.outcomes.survival.censoring import check_horizon
from proxcausal.outcomes.survival.outcome import up_to_horizon
from proxcausal.passes.dataset import Dataset
from proxcausal.reading.files import DataFile, Uses, open_table
from proxcausal.reading.tables import FrameTable, Table, wrap_frame
from proxcausal.study.arrays import attach, frame_from_arrays
from proxcausal.study.cells import CellReader
from proxcausal.study.contents import as_number
from proxcausal.study.filling import Filling
from proxcausal.study.roles import Handling, Roles, as_names, is_names

_FEWEST_VALUES = 8


@within_memory()
def estimate(
    data: Any = None,
    *,
    treatment: Any,
    outcome: Any,
    treatment_proxy: Any = None,
    outcome_proxy: Any = None,
    covariates: Any = None,
    modifiers: Any = None,
    exposure: Any = None,
    event: Any = None,
    horizon: float | None = None,
    event_label: Any = None,
    competing: Any = None,
    reference: Any = None,
    method: str | Method = "auto",
    seed: int = 0,
    weights: Any = None,
    cluster: Any = None,
    missing: Literal["raise", "drop", "impute"] = "raise",
    categorical: str | Sequence[str] = (),
    missing_as_level: str | Sequence[str] = (),
) -> Fit:
    """Estimate the causal dose-response curve from two proxies of a hidden confounder.

    Parameters
    ----------
    data : pandas, Polars or Dask frame, or a file's path, optional
        With no table, pass each role as an array of shape (rows,) or (rows, columns).
    treatment, outcome : str or list of str
        The outcome is one column: numbers, or two labels.
    treatment_proxy : str or list of str
        Reflects the confounder and may affect the treatment, but not the outcome.
    outcome_proxy : str or list of str
        Reflects the confounder and may affect the outcome, but the treatment does not affect it.
    covariates : str or list of str, optional
        Confounders that were measured.
    modifiers : str or list of str, optional
        Covariates by which the effect may differ, for ``where=`` and ``by=``. They need not be
        listed among the covariates too.
    exposure : str, optional
        The outcome is a count over this much time, and the curve is a rate.
    event : str, optional
        The outcome is a time, censored where this column is false. The curve is the mean time up
        to ``horizon``, and `Fit.survival` gives survival curves.
    horizon : float, optional
        By default, the last round time at which a tenth of every arm is still at risk.
    event_label : optional
        Which label is the event: in ``event``, or without that in the outcome. By default yes, true
        or 1; or else the last in order.
    competing : label or list of labels, optional
        Those in ``event`` that rule the event out, as death does a relapse. The one label left is
        censoring. The curve is then the horizon less the mean time lost to the event.
    reference : a dose, optional
        What effects are measured from. By default the first label, or the lower quartile.
    method : str or method object
        "auto", "outcome-bridge", "treatment-bridge", "kpv", "pmmr", "knc", "pkipw", "linear",
        "log-linear", "additive-hazards" or "discrete"; or "backdoor" or "unadjusted", which need no
        proxies.
    seed : int
        The same call with the same seed gives the same answer.
    weights : str, optional
        Sampling weights. Only their ratios matter.
    cluster : str, optional
        Rows with the same label may be dependent.
    missing : "raise", "drop" or "impute"
        What to do about missing or infinite values. "impute" fills those of covariates and proxies
        ten times, pools the fits by Rubin's rules, and drops the rows that lack anything else.
    categorical : str or list of str
        Columns whose numbers are labels.
    missing_as_level : str or list of str
        Columns of labels in which a missing value is a label of its own.

    Raises
    ------
    DataError
        If the input cannot be used.

    Examples
    --------
    >>> import proxcausal as pc
    >>> study = pc.datasets.linear_gaussian(rows=1000)
    >>> fit = pc.estimate(
    ...     study.data, treatment="a", outcome="y", treatment_proxy="z", outcome_proxy="w"
    ... )
    >>> fit.predict([-1, 0, 1]).shape
    (3,)
    """
    chosen = as_method(method)
    if missing not in ("raise", "drop", "impute"):
        raise DataError(f'missing must be "raise", "drop" or "impute", not {missing!r}.')
    if not isinstance(seed, Integral) or seed < 0:
        raise DataError(f"seed must be a whole number, zero or more, not {seed!r}.")
    check_horizon(horizon, event is not None)
    handling = Handling(
        missing=missing,
        categorical=frozenset(as_names(categorical, "categorical")),
        missing_as_level=frozenset(as_names(missing_as_level, "missing_as_level")),
        event_label=event_label,
        competing=() if competing is None else tuple(_listed(competing)),
        has_reference=reference is not None,
    )
    arguments = {
        "treatment": treatment,
        "outcome": outcome,
        "treatment_proxy": treatment_proxy,
        "outcome_proxy": outcome_proxy,
        "covariates": covariates,
        "modifiers": modifiers,
        "weights": weights,
        "cluster": cluster,
        "exposure": exposure,
        "event": event,
    }
    table, roles = _table_and_roles(data, arguments, handling)
    for role in ("treatment_proxy", "outcome_proxy"):
        if chosen._uses_proxies and not getattr(roles, role):
            raise DataError(
                f"{chosen.name} needs {role}= (--{role.replace('_', '-')}). Without proxies, use "
                'the method "backdoor" or "unadjusted".'
            )
    if roles.modifiers and "where" not in chosen._answers:
        raise DataError(
            f'{chosen.name} has no subgroups. Use method="auto", or leave out modifiers.'
        )
    fit = partial(_fit, chosen, roles, handling, int(seed), reference)
    if missing != "impute":
        return Fit(fit(table, horizon))
    if not isinstance(table, FrameTable):
        raise DataError(
            'missing="impute" sweeps over all the rows many times, and so holds them in memory. '
            "Pass the file's path or a pandas frame, and not Dask; or impute there, and use pool()."
        )
    with each_warning_once():
        filling = Filling.of(CellReader.infer(table, roles, handling), table.head())
        models = []
        for frame in filling.copies(int(seed)) if filling.counts else [table.head()]:
            models.append(fit(FrameTable(frame), horizon))
            horizon = models[0].schema.measure.limit
    return Fit(pooled(models, filling.counts) if filling.counts else models[0])


def _fit(
    method: Method,
    roles: Roles,
    handling: Handling,
    seed: int,
    reference: Any,
    table: Table,
    horizon: float | None,
) -> Model:
    dataset = Dataset.prepare(
        table,
        roles,
        handling,
        seed=seed,
        fewest_rows=method._fewest_rows,
        pilot_rows=method._pilot_rows,
        few_features=method._few_features,
        check=method._check,
    )
    prepare = partial(up_to_horizon, horizon) if roles.event else as_it_is
    return fit_model(method, dataset, str(handling), reference, prepare)


def _table_and_roles(
    data: Any, arguments: dict[str, Any], handling: Handling
) -> tuple[Table, Roles]:
    if data is None:
        # Modifiers may also be the names of some covariates' columns.
        named = arguments["modifiers"]
        if not isinstance(named, str | list | tuple) or not all(isinstance(k, str) for k in named):
            named = ()
        frame, roles = frame_from_arrays(arguments | ({"modifiers": None} if named else {}))
        if named:
            roles = replace(roles, modifiers=as_names(named, "modifiers"))
        return wrap_frame(frame, roles.columns), roles
    indexed = isinstance(data, pd.DataFrame)
    if indexed:  # Under a header of several levels, a tuple is one column's name.
        headers = {name for name in data.columns if isinstance(name, tuple)}
        arguments = {
            k: [v] if isinstance(v, tuple) and is_names(v) and v in headers else v
            for k, v in arguments.items()
        }
    # These often come as arrays, even beside a table.
    beside = {
        k: v for k in ("weights", "cluster", "exposure", "event") if _is_array(v := arguments[k])
    }
    roles = Roles(**{k: as_names(v, k) for k, v in arguments.items() if k not in beside})
    named = [each for each in (handling.event_label, *handling.competing) if each is not None]
    in_words = np.isnan(list(map(as_number, named))).any()  # and not as a value label's code
    uses = Uses(
        categorical=handling.categorical - handling.missing_as_level,
        labels=handling.labels | set(roles.cluster),
        numbers=roles.weights + roles.exposure,
        outcomes=roles.outcome + roles.event * (not in_words),
    )
    data = DataFile(data) if isinstance(data, str | os.PathLike) else data
    if isinstance(data, DataFile):
        table = open_table(
            data, roles.columns, uses, stream=not beside and handling.missing != "impute"
        )
    else:
        table = wrap_frame(data, roles.columns, uses.labels)
    return attach(table, roles, beside, indexed=indexed) if beside else (table, roles)


def _listed(given: Any) -> Any:
    return given if is_list_like(given) else [given]


def _is_array(given: Any) -> bool:
    """No table is as short as a list of names for one of those roles."""
    sized = hasattr(given, "__len__") and not isinstance(given, str)
    return sized and not (is_names(given) and len(given) < _FEWEST_VALUES)
