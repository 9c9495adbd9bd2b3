"""Each candidate's eligibility is the sides that it can take, and the others that must go with it.

A candidate that fails against the best anchors may only share an error with one of them. So it is
tested again with each sound candidate in that anchor's place. If it passes with half of them, it is
sound, and it shares an error with the rest.

One that can take neither side acts on both A and Y. Left out, it would confound them, so it joins
the covariates, and all are tested again.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from proxcausal._types import Array, Indices, Mask
from proxcausal.screening.moments import CandidateMoments
from proxcausal.screening.tetrads import (
    PASSES_ABOVE,
    Anchors,
    Tetrads,
    best_anchors,
    linked,
    pair_p_values,
)

MOST_CONFOUNDERS = 3
_CHANCE_LINKS = 0.01  # of finding any among all the pairs
_WEAKER = 2.0  # A substitute for an anchor has no vote if its test errs this many times as much.


@dataclass(frozen=True)
class Eligibility:
    """Arrays have one entry a candidate, and dictionaries are by side."""

    anchors: Anchors
    p_values: dict[str, Array]  # NaN where no test was possible
    able: dict[str, Mask]
    related: Mask  # to the anchors, and so to the confounder
    groups: Indices  # Those with one number share an error.
    covariates: Mask

    @property
    def proxies(self) -> Mask:
        return self.able["z"] | self.able["w"]

    @property
    def confounders(self) -> int:
        return len(self.anchors.z)

    @property
    def failures(self) -> int:
        return int(np.sum(self.covariates & self.related))

    @property
    def thin(self) -> list[str]:
        """The sides that have just one candidate to spare, although others tried for them."""
        counts = {side: able.sum() for side, able in self.able.items()}
        return [
            s for s, count in counts.items() if count == self.confounders + 1 < self.related.sum()
        ]

    @property
    def is_sound(self) -> bool:
        """Among many that fail, a few may agree by chance."""
        if self.anchors.contested:
            return False
        if not all(self.anchors.vouched.values()):
            return not self.failures
        return self.failures < 2 or not self.thin


def find_eligibility(measured: CandidateMoments, seed: int) -> Eligibility | None:
    """For the fewest confounders that will do. One more must explain at least two more columns."""
    best = None
    for k in range(1, min(MOST_CONFOUNDERS, (len(measured.names) - 1) // 2) + 1):
        found = _settled(measured, k, seed)
        if found and found.is_sound and (best is None or found.failures <= best.failures - 2):
            best = found
        if best and best.failures < 2:
            break
    return best


def _settled(measured: CandidateMoments, k: int, seed: int) -> Eligibility | None:
    count, earlier = len(measured.names), None
    out = np.zeros(count, dtype=bool)
    while True:
        given = measured.given(np.flatnonzero(out))
        if (anchors := best_anchors(given, np.flatnonzero(~out), k, seed)) is None:
            return None
        found = _against(given, anchors, ~out)
        if earlier:  # A covariate keeps the evidence that made it one.
            p_values = {s: np.where(out, earlier.p_values[s], found.p_values[s]) for s in "zw"}
            related = np.where(out, earlier.related, found.related)
            found = replace(found, p_values=p_values, related=related)
        if not (failing := found.covariates).any():
            return replace(found, covariates=out)
        if earlier is None and (alone := _failing_alone(measured, anchors, failing)).any():
            failing = alone
        out, earlier = out | failing, found


def _failing_alone(measured: CandidateMoments, anchors: Anchors, failing: Mask) -> Mask:
    """A candidate that acts on A alone fails both tests while another confounder is left out."""
    still, places = failing.copy(), np.setdiff1d(np.flatnonzero(failing), [anchors.z, anchors.w])
    for place in places:
        given = measured.given(places[places != place])
        tests = (Tetrads.of(given, side, anchors.z[None], anchors.w[None]) for side in "zw")
        still[place] = not any(each.rough()[1][0, place] for each in tests)
    return still


def _against(measured: CandidateMoments, anchors: Anchors, among: Mask) -> Eligibility:
    """Here ``covariates`` are those that must join them."""
    own, count = {"z": anchors.z, "w": anchors.w}, len(among)
    first = {s: Tetrads.of(measured, s, anchors.z[None], anchors.w[None]).exact() for s in "zw"}
    related, pairs = anchors.related, pair_p_values(measured, anchors)
    passed = {
        side: related & ((first[side][0][0] > PASSES_ABOVE) | np.isin(np.arange(count), own[side]))
        for side in "zw"
    }
    p_values, able, links = {}, {}, np.zeros((count, count), dtype=bool)
    for side, other in ("zw", "wz"):
        (p_value,), (error,) = first[side]
        each, errors = _with_substitutes(measured, side, anchors, np.flatnonzero(passed[other]))
        # An anchor has no test of its own to compare with.
        usual = np.where(np.isnan(p_value), errors.min(axis=0), error)
        votes = np.ma.masked_array(each, np.isnan(each) | (errors > _WEAKER * usual))
        ranked, voters = np.ma.sort(votes, axis=0).filled(np.nan), votes.count(axis=0)
        p_values[side] = np.fmax(p_value, ranked[voters // 2, np.arange(count)])
        able[side] = passed[side] | (related & (p_values[side] > PASSES_ABOVE))
        # A faint fault of its own would fail with many substitutes, but not in the pair's own test.
        both = np.maximum(each, pairs.T if side == "z" else pairs)
        links |= (both < 2 * _CHANCE_LINKS / among.sum() ** 2) & able[side]
    predicts_y = p_values["z"] <= PASSES_ABOVE
    failing = among & ~able["z"] & ~able["w"] & (related | predicts_y)
    groups = connected_components(links, directed=False)[1].astype(np.intp)
    for members in (groups == group for group in np.unique(groups)):
        if (
            members.sum() > 1
            and not failing.any()
            and not any(able[s][members].all() for s in "zw")
        ):
            # They need opposite sides, so only those of one side can stay.
            stays = able[max("zw", key=lambda side: able[side][members].sum())]
            failing = members & ~stays
    return Eligibility(anchors, p_values, able, related, groups, failing)


def _with_substitutes(
    measured: CandidateMoments, side: str, anchors: Anchors, substitutes: Indices
) -> tuple[Array, Array]:
    """One side's p-values and errors, (substitute, candidate), with each among the other's anchors.

    Of the anchors that it may replace, the one that suits a candidate best is taken.
    """
    count = len(measured.names)
    p_values, errors = np.full((count, count), np.nan), np.full((count, count), np.inf)
    for place in range(len(anchors.z)):
        z, w = (np.tile(each, (len(substitutes), 1)) for each in (anchors.z, anchors.w))
        (w if side == "z" else z)[:, place] = substitutes
        kept = linked(measured, z, w)
        found, error = Tetrads.of(measured, side, z[kept], w[kept]).exact()
        at = substitutes[kept]
        better = found > np.nan_to_num(p_values[at], nan=-1.0)
        p_values[at] = np.where(better, found, p_values[at])
        errors[at] = np.where(better, error, errors[at])
    return p_values, errors
