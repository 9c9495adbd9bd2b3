"""One fold's part in the influence function of N = ⟨U, Φ⟩, for any fixed matrices U, (q, p).

A row's *score* is the derivative of N in its weight. Since Φ = (Σ + λ₂)⁻¹ g, with V = (Σ + λ₂)⁻¹ U,

    δN = ⟨V, δg − δΣ Φ⟩

A second-stage row j enters Σ through sⱼ, and g twice: with its dose, and with its proxy.

    score = ⟨V, μ̄(aⱼ) φ_Aⱼᵀ⟩ − ⟨V, sⱼ⟩⟨sⱼ, Φ⟩ / m + θⱼ (Gⱼ − Ĝⱼ)

Here μ̄ is μ averaged over the population's W, Gⱼ is the mean of ⟨V, μ(wⱼ, a) φ_A(a)ᵀ⟩ over the
doses, and Ĝⱼ is what the weights θ predict of it. A first-stage row i moves μ's coefficients C by
H⁻¹ φ_WAᵢ eᵢᵀ, where H is their penalised gram and e = φ_Z − μ. So

    score = φ_WAᵢᵀ H⁻¹ (R Vᵀ − Q Φᵀ) eᵢ

with Q the mean of ⟨V, s⟩ φ_WA φ_Aᵀ over the second stage, and R the mean of φ_WA φ_Aᵀ over g's
pairs, less that of ⟨Φ, s⟩ φ_WA φ_Aᵀ. Terms of order 1 / m² are left out.

Each stage's scores total −λ ∂N/∂λ, which is to first order what its penalty shrinks away. The mean
score is taken off, as a penalty grows with the total weight.

Shapes: k matrices U, and c populations, each with its own Φ and t as in `pairs.py`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from proxcausal._types import Array
from proxcausal.features.ridge import ridge_inverse
from proxcausal.methods.treatment_bridge.algorithm import FittedFold
from proxcausal.methods.treatment_bridge.plan import Plan
from proxcausal.passes.matrices import with_constant
from proxcausal.passes.rows import Rows


@dataclass(frozen=True)
class Adjoints:
    """What the scores need before any pass."""

    plan: Plan
    fitted: FittedFold
    v: Array  # (k, q, p)
    phi: Array  # (c, q, p)
    t: Array  # (1 + p, c); everyone's first

    def sums(self, rows: Rows) -> Array:
        """Σ w k_WA(landmarks) ⟨S, s⟩ φ_Aᵀ, for S each V and then each Φ: (r, (k + c) p)."""
        fold = self.fitted.fold
        rows = rows[~fold.split.is_first(rows)]
        dose, k_wa = self.plan.dose(rows.points), fold.inputs.similarity(rows.points)
        mu = k_wa @ self.fitted.stage.embedding_loadings
        along = np.hstack([times_each(mu, each) @ dose[:, :, None] for each in (self.v, self.phi)])
        products = along * (dose * rows.weight[:, None])[:, None]
        return k_wa.T @ products.reshape(len(rows), along.shape[1] * dose.shape[1])


@dataclass(frozen=True)
class FoldScores:
    adjoints: Adjoints
    q: Array  # H⁻¹Q, on the kernel against the landmarks; (k, r, p)
    r: Array  # H⁻¹R, likewise; (c, r, p)
    to_g: Array  # from k_W(landmarks, w) to m G, (r, k)
    fitted_g: Array  # from (1, φ_A) to m Ĝ for a conditional curve, (1 + p, k)
    shrunk: Array  # the total scores of λ₁, λ₂ and ζ: (3, k, c)

    @staticmethod
    def of(adjoints: Adjoints, sums: Array) -> "FoldScores":
        (fold, embedding, stage, pairs, lambda2), t = adjoints.fitted, adjoints.t
        v, phi, loadings = adjoints.v, adjoints.phi, fold.inputs.loadings
        means = sums.reshape(len(sums), -1, v.shape[2]).transpose(1, 0, 2) / pairs.rows
        over_pairs = (stage.by_proxy @ t).T[:, :, None] * stage.by_dose
        q, r = (loadings.T @ each for each in (means[: len(v)], over_pairs - means[len(v) :]))
        ridge = embedding.n * fold.lambda1.value
        inverse = ridge_inverse(embedding.gram, ridge)
        c = inverse @ (embedding.cross @ adjoints.plan.proxy.loadings)
        q, r = inverse @ q, inverse @ r

        to_g = np.sum(stage.embedding_loadings @ v * stage.by_dose, axis=2).T
        g_by_dose = stage.by_proxy.T @ to_g
        fitted_g = np.pad(pairs.rows * stage.conditioning.T @ g_by_dose, ((1, 0), (0, 0)))
        of_zeta = (g_by_dose - pairs.dose_gram @ fitted_g).T @ t * (np.arange(len(phi)) > 0)
        of_lambda1 = ridge * (_inner(v, c.T @ r) - _inner(c.T @ q, phi))
        shrunk = np.array([of_lambda1, lambda2.value * _inner(v, phi), of_zeta])
        return FoldScores(
            adjoints, stacked(loadings @ q), stacked(loadings @ r), to_g, fitted_g, shrunk
        )

    @cached_property
    def turned(self) -> Array:
        """Each Vᵀ."""
        return stacked(self.adjoints.v.mT)

    def __call__(self, rows: Rows, dose: Array, proxy: Array) -> Array:
        """(rows, k, c), given the rows' φ_A and φ_Z."""
        first = self.adjoints.fitted.fold.split.is_first(rows)
        scores = np.empty((len(rows), *self.shrunk.shape[1:]))
        scores[first] = self._first(rows[first], proxy[first])
        scores[~first] = self._second(rows[~first], dose[~first])
        return scores

    def _first(self, rows: Rows, proxy: Array) -> Array:
        (fold, embedding, stage, *_), adjoints = self.adjoints.fitted, self.adjoints
        k_wa = fold.inputs.similarity(rows.points)
        e = proxy - k_wa @ stage.embedding_loadings
        scores = times_each(e, adjoints.v) @ times_each(k_wa, self.r).mT
        scores -= times_each(k_wa, self.q) @ times_each(e, adjoints.phi).mT
        centred: Array = scores - self.shrunk[0] / embedding.n
        return centred

    def _second(self, rows: Rows, dose: Array) -> Array:
        (fold, _, stage, pairs, _), adjoints = self.adjoints.fitted, self.adjoints
        plan, t, m, loadings = adjoints.plan, adjoints.t, pairs.rows, stage.embedding_loadings
        k_a = plan.dose.kernel(rows.points, fold.inputs.landmarks)
        k_w = plan.outcome_proxy_kernel(rows.points, fold.inputs.landmarks)
        mu = ((k_a * k_w) @ loadings)[:, None]
        averaged = times_each(k_a, (stage.by_proxy @ t).T[:, :, None] * loadings)
        along_phi = times_each(dose, adjoints.phi.mT) @ mu.mT
        scores = times_each(dose, self.turned) @ (averaged - along_phi * mu / m).mT

        e, g = with_constant(dose), k_w @ self.to_g
        theta = e @ t
        scores[:, :, 0] += theta[:, :1] * (g - stage.by_proxy[:, 0] @ self.to_g / m)
        scores[:, :, 1:] += (g - e @ self.fitted_g)[:, :, None] * theta[:, None, 1:]
        centred: Array = scores - self.shrunk[1:].sum(axis=0) / m
        return centred


def stacked(matrices: Array) -> Array:
    """The same stack, laid out so that `times_each` need not copy it."""
    return np.ascontiguousarray(matrices.transpose(1, 0, 2)).transpose(1, 0, 2)


def times_each(values: Array, matrices: Array) -> Array:
    """From (rows, a) and (count, a, b) to (rows, count, b), in one product."""
    count, size, width = matrices.shape
    joined = matrices.transpose(1, 0, 2).reshape(size, count * width)
    return (values @ joined).reshape(len(values), count, width)


def _inner(left: Array, right: Array) -> Array:
    """⟨L, R⟩ for each matrix of one stack and each of another."""
    return left.reshape(len(left), -1) @ right.reshape(len(right), -1).T
