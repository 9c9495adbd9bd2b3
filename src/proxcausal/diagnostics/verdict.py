"""The checks on a fit, as numbers and in plain words."""

from dataclasses import dataclass, field
from typing import Literal

import pandas as pd

from proxcausal._errors import listing
from proxcausal.curves.concentration import FEWEST_UNITS
from proxcausal.diagnostics.overlap import FEWEST_EFFECTIVE_ROWS

WEAK_PROXIES = (
    "The proxies say almost nothing about each other once the treatment and covariates are known. "
    "The curve is then little more than the unadjusted one, and its interval leaves out "
    "confounding."
)
POOR_OVERLAP = (
    "Overlap is poor: many doses were received by only a narrow slice of the population, so the "
    "curve there rests on extrapolation."
)
_COMFORTABLE_UNITS = 30
_LEAST_SUPPORTED = 0.7
_LEAST_BALANCE = 0.5
_MOST_BRIDGE_GAP = 0.3  # in standard deviations of the outcome


@dataclass(frozen=True)
class Finding:
    """One check's result. ``concern`` is true where it counts against the curve."""

    check: str
    concern: bool
    message: str


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Diagnostics:
    """The checks on a fit. A check that does not apply to the method is None.

    Attributes
    ----------
    proxy_correlation, proxy_p_value : float or None
        The proxies' leading partial correlation given the treatment and covariates, and the
        p-value of their having none.
    weak_proxies, poor_overlap : bool
        Whether `WeakProxyWarning` and `OverlapWarning` were raised.
    overlap : DataFrame
        The default doses, with ``effective_rows`` and ``supported``.
    balance : float or None
        The share of W's dependence on the treatment that the bridge's weights remove.
    bridge_gap, unadjusted_gap : float or None
        Root mean square distance between the two bridges' curves, and from the unadjusted curve,
        over the supported default doses, in standard deviations of the outcome.
    capped : bool
        Whether the cap on the adjustment through W moved the curve.
    penalties_at_edge : tuple of str
    correction_weight : float or None
        For "auto": from 0 to 1, how much of the treatment bridge's correction is in the curve.
    effective_units : float or None
        How many rows, or clusters, the reported effects rest on, for the effect with the fewest.
        This and the weight are None in a fit saved without them.
    """

    proxy_correlation: float | None
    proxy_p_value: float | None
    weak_proxies: bool
    overlap: pd.DataFrame = field(repr=False)
    poor_overlap: bool
    balance: float | None
    bridge_gap: float | None
    unadjusted_gap: float
    capped: bool
    penalties_at_edge: tuple[str, ...]
    correction_weight: float | None = None
    effective_units: float | None = None
    _clustered: bool = False
    _absorbed: tuple[str, ...] = ()

    @property
    def trust(self) -> Literal["ok", "caution", "low", "unchecked"]:
        """One word: "unchecked" is for methods that use no proxies."""
        if self.weak_proxies or self._one_unit_decides:
            return "low"
        if self.proxy_p_value is None:
            return "unchecked"
        return "caution" if any(finding.concern for finding in self.findings) else "ok"

    @property
    def verdict(self) -> str:
        """`trust`, as a sentence."""
        concerns = ", ".join(f.check.lower() for f in self.findings if f.concern)
        cause = (
            f"one {self._unit} decides it" if self._one_unit_decides else "the proxies are too weak"
        )
        return {
            "ok": "No check found a problem. The curve still rests on untestable assumptions.",
            "caution": f"Use this curve with caution. See: {concerns}.",
            "low": f"Do not read this curve as causal: {cause}.",
            "unchecked": "This method uses no proxies, so hidden confounding stays in the curve.",
        }[self.trust]

    @property
    def findings(self) -> tuple[Finding, ...]:
        """Each check that applies, in plain words."""
        checks = (
            self._strength,
            self._overlap,
            self._units,
            self._balance,
            self._agreement,
            self._correction,
            self._adjustment,
            self._tuning,
        )
        return tuple(finding for check in checks if (finding := check()))

    def __repr__(self) -> str:
        lines = (f"{'!' if f.concern else '-'} {f.check}: {f.message}" for f in self.findings)
        return "\n".join([self.verdict, *lines])

    @property
    def _unit(self) -> str:
        return "cluster" if self._clustered else "row"

    @property
    def _one_unit_decides(self) -> bool:
        return self.effective_units is not None and self.effective_units < FEWEST_UNITS

    def _units(self) -> Finding | None:
        if self.effective_units is None:
            message = "This fit was saved without the numbers for this check. Fit it again."
            return Finding("Few units", False, message)
        if self.effective_units >= _COMFORTABLE_UNITS:
            return None
        unit = self._unit
        message = f"An effect rests on the equivalent of {self.effective_units:.1f} {unit}s. "
        if self._one_unit_decides:
            message += (
                f"One {unit}'s own noise cannot be told from the treatment's effect, and no "
                f"interval can allow for it. Look for a dose that only one {unit} received, or for "
                "a very large weight."
            )
        else:
            message += "The intervals are widened to allow for that."
        return Finding("Few units", self._one_unit_decides, message)

    def _correction(self) -> Finding | None:
        if self.correction_weight is None:
            return None
        if self._absorbed:
            reason = f"The treatment bridge cannot adjust for {listing(self._absorbed)}"
        elif self.correction_weight:
            reason = "The treatment bridge finds bias in the outcome bridge"
        else:
            reason = "The treatment bridge finds no bias beyond noise in the outcome bridge"
        message = f"{reason}, so its correction has a weight of {self.correction_weight:.2f}."
        return Finding("Correction", False, message)

    def _strength(self) -> Finding | None:
        if self.proxy_p_value is None:
            return None
        p_value = "< 0.001" if self.proxy_p_value < 0.001 else f"= {self.proxy_p_value:.3f}"
        numbers = f"Partial correlation {self.proxy_correlation:.2f}, p {p_value}."
        linked = "The proxies are linked beyond what the treatment and covariates explain."
        words = WEAK_PROXIES if self.weak_proxies else linked
        return Finding("Proxy strength", self.weak_proxies, f"{words} {numbers}")

    def _overlap(self) -> Finding:
        supported = self.overlap["supported"]
        numbers = (
            f"{supported.sum()} of {len(supported)} default doses have at least "
            f"{FEWEST_EFFECTIVE_ROWS} effective rows; the median is "
            f"{self.overlap['effective_rows'].median():,.0f}."
        )
        if self._absorbed:
            numbers += f" This check leaves out {listing(self._absorbed)}."
        message = f"{POOR_OVERLAP} {numbers}" if self.poor_overlap else numbers
        return Finding(
            "Overlap", bool(self.poor_overlap or supported.mean() < _LEAST_SUPPORTED), message
        )

    def _balance(self) -> Finding | None:
        if self.balance is None:
            return None
        message = (
            f"The treatment bridge's weights remove {max(self.balance, 0):.0%} of the link between "
            "the treatment and the outcome proxy, with any covariates."
        )
        return Finding("Balance", self.balance < _LEAST_BALANCE, message)

    def _agreement(self) -> Finding | None:
        if self.bridge_gap is None:
            return None
        apart = self.bridge_gap > _MOST_BRIDGE_GAP
        message = (
            f"The two bridges {'disagree' if apart else 'agree'}: their curves lie "
            f"{self.bridge_gap:.2f} standard deviations of the outcome apart."
        )
        return Finding("Agreement", apart, message)

    def _adjustment(self) -> Finding:
        message = (
            f"The curve lies {self.unadjusted_gap:.2f} standard deviations of the outcome from the "
            "unadjusted one."
        )
        if self.capped:
            message += (
                " The data ask for a larger adjustment than the proxies can safely bear, so it was "
                "capped, and some confounding may remain."
            )
        return Finding("Adjustment", self.capped, message)

    def _tuning(self) -> Finding | None:
        if not self.penalties_at_edge:
            return None
        message = (
            f"Ended at the edge of the range searched: {', '.join(self.penalties_at_edge)}. "
            "The limit, and not the data, set how smooth that stage is."
        )
        return Finding("Tuning", False, message)
