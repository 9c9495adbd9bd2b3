"""Every sound split of the candidates, with the effect that it gives.

The effect is by two-stage least squares, on the sides' k leading canonical variables. With I those
of Z and any new covariates, R the same for W, and θ each column's plain effect,

    r = Y − R E[IRᵀ]⁻¹E[IY]        effect = θ_r        score = (α − θ_Rᵀ E[IRᵀ]⁻¹ I) r
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from proxcausal._types import Indices, Mask
from proxcausal.features.cross_products import whitener
from proxcausal.inference.pooling import Estimates, Pooled
from proxcausal.screening.eligibility import Eligibility
from proxcausal.screening.moments import CandidateMoments

MOST_CHOICES = 256
_LINKED = 4.0  # standard errors
_DOUBT_BELOW = 0.05
_AMPLE = 0.85  # of the greatest strength


@dataclass(frozen=True)
class Choice:
    z: Indices
    w: Indices
    strength: float  # the weakest of the k canonical correlations
    estimate: float
    std_error: float


def sound_choices(
    each_imputation: Sequence[CandidateMoments], eligibility: Eligibility, seed: int
) -> tuple[list[Choice], int]:
    """The best first; and how many splits there are, of which these may be a sample."""
    splits, count = _splits(eligibility, seed)
    given = [each.given(np.flatnonzero(eligibility.covariates)) for each in each_imputation]
    found = []
    for on_z in splits:
        z, w = np.flatnonzero(on_z), np.flatnonzero(eligibility.proxies & ~on_z)
        if min(len(z), len(w)) < eligibility.confounders:
            continue
        each = np.array([_effect(measured, z, w, eligibility) for measured in given])
        pooled = Pooled.of([Estimates(one[1:2], one[None, 2:]) for one in each])
        strength, estimate, variance = each[:, 0].mean(), pooled.values[0], pooled.covariance[0, 0]
        if strength * each_imputation[0].given_ax.rows ** 0.5 > _LINKED:
            found.append(Choice(z, w, float(strength), float(estimate), float(np.sqrt(variance))))

    ample = _AMPLE * max((each.strength for each in found), default=0.0)

    def demerit(choice: Choice) -> tuple[float, ...]:
        """Doubtful placings, sides that a fit could not test, weakness, and unevenness.

        The very strongest split owes something to luck, and would leave some confounding in.
        """
        p_values = np.append(
            eligibility.p_values["z"][choice.z], eligibility.p_values["w"][choice.w]
        )
        bare = sum(len(side) == eligibility.confounders for side in (choice.z, choice.w))
        doubts = np.sum(p_values < _DOUBT_BELOW)
        return float(doubts), bare, -min(choice.strength, ample), abs(len(choice.z) - len(choice.w))

    return sorted(found, key=demerit), count


def _splits(eligibility: Eligibility, seed: int) -> tuple[list[Mask], int]:
    """Which candidates are on Z's side. Those that share an error move as one."""
    able, proxies = eligibility.able, eligibility.proxies
    groups = [proxies & (eligibility.groups == k) for k in np.unique(eligibility.groups[proxies])]
    free = [each for each in groups if (able["z"] & able["w"])[each].all()]
    fixed = np.any([0 * proxies, *(each for each in groups if not able["w"][each].all())], axis=0)
    count = 2 ** len(free)
    if count <= MOST_CHOICES:
        sides = np.array(list(product((0, 1), repeat=len(free))), dtype=int).reshape(count, -1)
    else:
        drawn = np.random.default_rng(seed).choice(count, MOST_CHOICES, replace=False)
        sides = drawn[:, None] >> np.arange(len(free)) & 1
        # In half of them, a group with one doubtful side takes the other.
        for place, members in enumerate(free):
            z, w = ((eligibility.p_values[s][members] < _DOUBT_BELOW).any() for s in "zw")
            sides[::2, place] = w if z != w else sides[::2, place]
        sides = np.unique(sides, axis=0)
    members = np.reshape(free, (len(free), len(proxies)))
    return list(fixed | (sides @ members > 0)), count


def _effect(
    measured: CandidateMoments, z: Indices, w: Indices, eligibility: Eligibility
) -> tuple[float, ...]:
    """The strength, the effect and its variance."""
    moments, k = measured.given_ax, eligibility.confounders
    each, s = np.eye(len(moments.columns)), moments.covariance
    left, right = (each[:, at] @ whitener(s[np.ix_(at, at)], 1e-9) for at in (z, w))
    u, correlations, vt = np.linalg.svd(left.T @ s @ right)
    added = each[:, np.flatnonzero(eligibility.covariates)]
    instruments, regressors = (np.hstack([v, added]) for v in (left @ u[:, :k], right @ vt[:k].T))
    bread = np.linalg.pinv(instruments.T @ moments.columns @ regressors)
    y, alpha = each[-2:]
    residual = y - regressors @ bread @ instruments.T @ moments.columns @ y
    weight = alpha - instruments @ bread.T @ regressors.T @ measured.effects
    error = moments.given([]).error(weight, residual) * measured.scale
    return correlations[k - 1], measured.effects @ residual * measured.scale, float(error**2)
