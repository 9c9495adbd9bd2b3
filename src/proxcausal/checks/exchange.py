"""How far the effect would move if the two proxies changed places.

Given A and X, let Z and W be the proxies' leading canonical variables, one pair for each direction
that they share. Two-stage least squares takes γ = E[ZW]⁻¹E[ZY], and then the slope of Y − γᵀW in A.
The shift is that slope with Z and W exchanged, less the slope as they are. It needs no pass.
A pair with a weak first stage is left out, since dividing by its E[ZW] gives mostly noise.
"""

from collections.abc import Iterator

import numpy as np

from proxcausal._types import Array
from proxcausal.checks.finding import Finding, Yardstick
from proxcausal.checks.first_stage import STRONG_F
from proxcausal.features.cross_products import NEGLIGIBLE
from proxcausal.features.design import Design

_SEVERAL = 3.0  # standard errors


def measure_exchange(design: Design, shared: int, change: Array) -> float | None:
    """For the standardised effect of a ``change`` in the encoded dose."""
    if not shared or (products := design.cross_products) is None:
        return None
    moments, (one, a, x, av, z, w, y) = products.moments, products.columns
    dose, controls = products.residual(a, products.basis(one, x, av)), products.basis(one, x, av, a)
    left, right = (products.basis(products.residual(each, controls)) for each in (z, w))
    u, correlations, vt = np.linalg.svd(left.T @ moments @ right, full_matrices=False)
    squares = correlations[:shared] ** 2
    kept = np.flatnonzero(design.independent_rows * squares >= STRONG_F * (1 - squares))
    if not kept.size:
        return None
    left, right = left @ u[:, kept], right @ vt[kept].T

    def removed(instruments: Array, proxy: Array, columns: Array) -> Array:
        """γᵀW, in terms of the columns themselves."""
        gamma = instruments.T @ moments @ y / correlations[kept, None]
        return np.asarray(columns @ columns.T @ proxy @ gamma)

    gap = removed(left, right, w) - removed(right, left, z)
    slopes = np.linalg.pinv(dose.T @ moments @ dose, NEGLIGIBLE) @ dose.T @ moments @ gap
    return float((change @ slopes).item())


def judge_exchange(shift: float | None, undecided: bool, yardstick: Yardstick) -> Iterator[Finding]:
    """A proxy may act on its own side, so a shift alone is no fault.

    It is a concern if the effect's very sign rests on the order: one that is ``undecided`` has had
    no test, and has reversed the plain association.
    """
    if shift is None:
        return
    shift *= yardstick.scale
    if abs(shift) < _SEVERAL * yardstick.std_error or not yardstick.matters(shift):
        return
    other = yardstick.estimate + shift
    remark = f"With the two proxies exchanged, the effect would be about {yardstick.text(other)}."
    message = (
        f"{remark} That is {yardstick.errors(shift)} away, so the answer rests on which is which. "
        "Only the outcome proxy may affect the outcome, and only the treatment proxy may affect "
        "the treatment or be affected by it."
    )
    concern = undecided and other * yardstick.estimate < 0
    remedy = " An earlier measurement of the outcome usually belongs in the outcome proxy."
    yield Finding("Order of the proxies", concern, message + remedy * concern, _remark=remark)
