"""Tests of each candidate against a pair of *anchors*: k candidates Z₀ and k others W₀.

If the anchors are valid proxies for k confounders, they can take the confounders out of any
covariance. Let ũ be u less the multiple of Z₀ that leaves it uncorrelated with W₀, and let v̂ be v
less the multiple of W₀ that leaves it uncorrelated with Z₀. Then

    c can join the outcome proxy    if  E[Ã ĉ | X] = 0
    c can join the treatment proxy  if  E[c̃ Ŷ | A, X] = 0

For k = 1 these are the vanishing tetrads of Kummerfeld, Lim and Shi (2024). Errors in the multiples
have no first-order effect. Anchors come in arrays of shape (pairs, k).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from math import comb

import numpy as np

from proxcausal._types import Array, Indices, Mask
from proxcausal.screening.moments import CandidateMoments, Moments

PASSES_ABOVE = 0.003  # a test's p-value
_PASSES_BELOW = 3.0  # the same, in standard errors
_LINKED, _REACHED = 4.5, 4.0  # standard errors
_RELATED_BELOW = 5e-4
_MOST_TRIED = 3000


@dataclass(frozen=True)
class Tetrads:
    """For one side. Arrays begin with (pairs, candidates, columns of A or Y)."""

    moments: Moments
    candidates: Array  # c̃ or ĉ
    targets: Array  # Ŷ or Ã
    anchors: Indices  # this side's
    untested: Mask  # (pairs, candidates): the anchors themselves

    @staticmethod
    def of(measured: CandidateMoments, side: str, z: Indices, w: Indices) -> "Tetrads":
        moments, count = measured.given_ax if side == "z" else measured.given_x, len(measured.names)
        own, other = (z, w) if side == "z" else (w, z)
        targets = slice(count, count + 1 if side == "z" else None)
        inside = (np.hstack([z, w])[:, :, None] == np.arange(count)).any(axis=1)
        left = _net_of(moments, own, other)[:, :count, None]
        return Tetrads(moments, left, _net_of(moments, other, own)[:, None, targets], own, inside)

    def exact(self) -> tuple[Array, Array]:
        """Robust p-values, which are NaN for the anchors, and standard errors."""
        errors = self.moments.error(self.candidates, self.targets)
        each = self.moments.p_values(self.moments.between(self.candidates, self.targets) / errors)
        p_values = np.minimum(each.min(axis=2) * each.shape[2], 1.0)
        return np.where(self.untested, np.nan, p_values), errors.mean(axis=2)

    def rough(self) -> tuple[Array, Mask]:
        """Each pass's worth, and whether it is one. These take the rows to be normal.

        The worth is about the log Bayes factor against a fault, so a test with no power has none.
        """
        between, rows = self.moments.between, self.moments.rows
        sizes = between(self.candidates, self.candidates) * between(self.targets, self.targets)
        variances = np.maximum(sizes, 1e-300) / rows
        squares = (between(self.candidates, self.targets) ** 2 / variances).max(axis=2)
        worth = -(np.log(variances.mean(axis=2) + 0.25 / rows) + squares) / 2
        passes = (squares < _PASSES_BELOW**2) & ~self.untested
        return np.maximum(worth, 0.0) * passes, passes

    def vouched(self, passes: Mask, strength: Array) -> Mask:
        """Whether a fault in any of this side's anchors would have failed a test that passed.

        Neither noise nor a noisy copy of the anchor can vouch for it.
        """
        s, u = self.moments.covariance, self.candidates[:, :, 0]
        cross = np.take_along_axis(u @ s, self.anchors[:, None], axis=2)
        sizes = self.moments.between(u, u)[:, :, None] * np.diag(s)[self.anchors][:, None]
        reach = np.abs(cross) / np.sqrt(np.maximum(sizes, 1e-300)) * passes[:, :, None]
        return np.asarray(reach.max(axis=1).min(axis=1) * strength > _REACHED)


def _net_of(moments: Moments, own: Indices, other: Indices) -> Array:
    """Every column less the multiple of ``own`` that leaves it uncorrelated with ``other``."""
    s = moments.covariance
    multiples = np.linalg.solve(s[other[:, :, None], own[:, None]], s[other])
    return np.asarray(np.eye(len(s)) - multiples.mT @ np.eye(len(s))[own])


def strength(measured: CandidateMoments, z: Indices, w: Indices) -> Array:
    """The anchors' least canonical correlation, in standard errors; the less, with or without A."""

    def of(moments: Moments) -> Array:
        s = moments.covariance + 1e-9 * np.eye(len(moments.covariance))
        left, right = (np.linalg.cholesky(s[k[:, :, None], k[:, None]]) for k in (z, w))
        cross = np.linalg.solve(right, np.linalg.solve(left, s[z[:, :, None], w[:, None]]).mT)
        return np.asarray(np.linalg.svdvals(cross)[:, -1] * moments.rows**0.5)

    return np.minimum(of(measured.given_x), of(measured.given_ax))


def linked(measured: CandidateMoments, z: Indices, w: Indices) -> Mask:
    kept = np.asarray((np.diff(np.sort(np.hstack([z, w]), axis=1)) > 0).all(axis=1))
    kept[kept] = strength(measured, z[kept], w[kept]) > _LINKED
    return kept


@dataclass(frozen=True)
class Anchors:
    z: Indices
    w: Indices
    vouched: dict[str, bool]  # by side
    related: Mask  # which candidates are linked with them, and so with the confounder
    contested: bool  # whether other anchors, which cannot also be valid, do about as well


def best_anchors(measured: CandidateMoments, among: Indices, k: int, seed: int) -> Anchors | None:
    """The pair with which the other candidates agree most. The effect's size plays no part."""
    z, w = np.hsplit(np.array(list(_pairs(among, k, seed)), np.intp).reshape(-1, 2 * k), 2)
    if not (kept := linked(measured, z, w)).any():
        return None
    z, w, others = z[kept], w[kept], np.isin(np.arange(len(measured.names)), among)
    worth, agreeing, vouched, strong = np.zeros(len(z)), {}, {}, strength(measured, z, w)
    for side in "zw":
        tests = Tetrads.of(measured, side, z, w)
        each, passes = tests.rough()
        worth += each @ others
        vouched[side] = tests.vouched(passes & others, strong)
        agreeing[side] = passes & others
        np.put_along_axis(agreeing[side], tests.anchors, True, axis=1)
    able = vouched["z"] & vouched["w"]
    able = able if k > 1 or able.any() else vouched["z"] | vouched["w"]
    if not able.any():
        return None
    best, contested = np.argmax(np.where(able, worth, -1).round(9)), False
    related = _related(measured, np.append(z[best], w[best])) & others
    for side, own in zip("zw", (z, w), strict=True):
        members = agreeing[side] & related
        apart = ~(members & members[best]).any(axis=1)
        if vouched[side][best]:
            rivals = able & apart & (members.sum(axis=1) >= members[best].sum() - 1)
        else:
            counts = ((agreeing["z"] | agreeing["w"]) & related).sum(axis=1)
            rivals = able & (counts >= counts[best]) & (own != own[best]).any(axis=1)
        contested |= bool(rivals.any())
    found = {side: bool(each[best]) for side, each in vouched.items()}
    return Anchors(z[best], w[best], found, related, contested)


def _related(measured: CandidateMoments, anchors: Indices) -> Mask:
    """Noise passes every tetrad test, so it must be told apart by this one."""
    count, found = len(measured.names), []
    for moments in (measured.given_x, measured.given_ax):
        each = np.eye(len(moments.columns))
        u, v = each[:count, None], each[anchors]
        found.append(moments.p_values(moments.between(u, v) / moments.error(u, v)))
    return np.asarray(np.hstack(found).min(axis=1) < _RELATED_BELOW)


def pair_p_values(measured: CandidateMoments, anchors: Anchors) -> Array:
    """Of E[c̃ d̂ | X] = 0, for each c on Z's side and d on W's. It is 0 for an anchor."""
    moments, count, z, w = measured.given_x, len(measured.names), anchors.z[None], anchors.w[None]
    u, v = _net_of(moments, z, w)[0, :count, None], _net_of(moments, w, z)[0, :count]
    p_values = moments.p_values(moments.between(u, v) / moments.error(u, v))
    both = np.append(z, w)
    p_values[both], p_values[:, both] = 0.0, 0.0
    return p_values


def _pairs(among: Indices, k: int, seed: int) -> Iterator[tuple[int, ...]]:
    """All of them, or else a sample."""
    if comb(len(among), 2 * k) * comb(2 * k, k) > _MOST_TRIED:
        random = np.random.default_rng(seed)
        return (tuple(random.permutation(among)[: 2 * k]) for _ in range(_MOST_TRIED))
    return (z + w for z in combinations(among, k) for w in combinations(np.setdiff1d(among, z), k))
