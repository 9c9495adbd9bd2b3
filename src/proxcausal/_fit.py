"""The object that `estimate` and `load` return: a result, with its views."""

import os
from typing import TYPE_CHECKING, Any

from proxcausal._atomic import write_atomically
from proxcausal._errors import DataError
from proxcausal.report import narrative
from proxcausal.results import archive
from proxcausal.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _Text(str):
    """A string that a notebook or a prompt shows as it would print."""

    def __repr__(self) -> str:
        return str(self)


class Fit(Result):
    """A fitted dose-response curve. `estimate` and `load` make one."""

    def summary(self) -> str:
        """The finding, the curve at a few doses, and the diagnostics in plain words."""
        return _Text(narrative.summary(self))

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        at: Any = None,
        given: Any = None,
        level: float = 0.95,
        surface: bool = False,
    ) -> "Axes":
        """Draw the curve on ``ax``, or on new axes, and return the axes.

        With ``surface=True``, draw a heat map of the conditional curves for every dose received.
        """
        from proxcausal.report import plots

        if surface and given is not None:
            raise DataError("A surface shows every dose received. Leave out given.")
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.subplots(layout="constrained")[1]
        if surface:
            plots.draw_surface(self, ax, at)
        else:
            plots.draw_curve(self, ax, at, given, level)
        return ax

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page."""
        from proxcausal.report import html

        write_atomically(path, html.page(self).encode())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its intervals and diagnostics, for `load`."""
        archive.save(self._complete(), path)

    def __repr__(self) -> str:
        return f"<Fit: {narrative.title(self)}; {self.method}; {self.rows:,} rows>"

    def _repr_html_(self) -> str:
        from proxcausal.report import html

        return html.notebook_cell(self)


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit that `Fit.save` wrote. No code in the file is run."""
    complete = archive.load(path)
    return Fit(complete.fitted, complete)
