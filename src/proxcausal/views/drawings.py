"""Which drawing a call to `plot` asks for."""

from collections.abc import Callable
from functools import partial

from matplotlib.axes import Axes

from proxcausal._errors import DataError, suggestion
from proxcausal.answers.request import Request
from proxcausal.answers.scales import DIFFERENCE
from proxcausal.views.forest import draw_methods, draw_subgroups
from proxcausal.views.plots import draw_curve, draw_surface

_DRAWINGS: dict[str, Callable[[Axes, Request], None]] = {
    "curve": draw_curve,
    "slope": partial(draw_curve, slope=True),
    "subgroups": draw_subgroups,
    "methods": draw_methods,
}


def draw(ax: Axes | None, request: Request, show: str | None, surface: bool) -> Axes:
    name = show or ("subgroups" if request.by else "curve")
    drawings = _DRAWINGS | request.model.outcome.drawings()
    if name not in drawings:
        raise DataError(f"There is no plot {name!r}. {suggestion(str(name), drawings)}")
    if surface and name != "curve":
        raise DataError("A surface shows the curve. Leave out show and by.")
    if request.by and name != "subgroups":
        raise DataError('by belongs to show="subgroups". For one subgroup, use where.')
    if name not in ("subgroups", "methods") and (
        request.stated_reference or request.scale is not DIFFERENCE
    ):
        raise DataError('reference and scale belong to show="subgroups" and show="methods".')
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    (draw_surface if surface else drawings[name])(ax, request)
    return ax
