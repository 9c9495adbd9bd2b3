"""The bridge's terms: which dose features multiply which basis functions, under what prior."""

from dataclasses import dataclass
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from proxcausal._limits import MAX_TREATMENT_LEVELS
from proxcausal._types import Array, Indices
from proxcausal.features.algebra import Beside, Constant, FeatureMap, Products
from proxcausal.features.design import GAUSSIAN_VARIANCE, TOLERANCE, Design, principal
from proxcausal.features.evidence import FLAT, UNCAPPED
from proxcausal.features.nystrom import Features
from proxcausal.features.ridge import RegressionSums
from proxcausal.inference.curve import Terms
from proxcausal.methods.outcome_bridge.bend import has_link
from proxcausal.methods.outcome_bridge.core import FEW, MANY, SOME, flat_variance, trusts_z
from proxcausal.methods.outcome_bridge.first_stage import ProxyFeatures, ProxyRegression
from proxcausal.methods.outcome_bridge.modifiers import ModifierFeatures

T = TypeVar("T")

PROXY_CAP = 0.3
# Without these floors a small effect would be shrunk to exactly zero, and its interval with it.
_FLOOR, _SMOOTH_FLOOR = 0.03, 0.003
_FINE_PRIOR_FREEDOM = 4.0  # A fine scale fits noise easily, so it must show more evidence.
_LEAST_SCALE_RANK = 100  # enough for one column at the finest scale
_DOSE_PER_COLUMN, _DOSE_MOST = 6, 32  # the size of e(A)
GROWS_FROM = 4000  # rows, beyond which the bridge is given more room


class Parts(NamedTuple, Generic[T]):
    """The basis functions, kind by kind."""

    one: T
    covariates: T  # the covariate blocks
    summary: T  # X's leading linear and Gaussian components
    propensity: T
    strong: T  # the directions of W in the core
    link: T
    linear: T  # W's components
    smooth: T
    products: T  # of W's leading components and X's
    modifier_linear: T
    modifier_curves: T
    modified: T  # products of W's leading components and the modifiers'


@dataclass(frozen=True)
class BridgeBasis:
    """ψ(w, x). With ω̂ for ω, the same functions make the second stage's regressors."""

    covariates: Beside
    summary: Beside
    lines: Features  # all of X's linear components, if the rows are many
    modifiers: ModifierFeatures
    first_stage: ProxyRegression

    def parts(self, proxy: ProxyFeatures) -> Parts[FeatureMap]:
        leading = Beside((proxy.linear[:FEW], proxy.smooth[:FEW]))
        strong = proxy.linear.then(self.first_stage.strong)
        # A bend in the confounder is one in W net of X, so it multiplies every covariate.
        further = Products.of(strong[:FEW], self.lines[SOME:])
        return Parts(
            one=Constant(),
            covariates=self.covariates,
            summary=self.summary,
            propensity=self._propensity,
            strong=strong,
            link=proxy.bend,
            linear=proxy.linear,
            smooth=proxy.smooth,
            products=Beside.of([Products.of(leading, self.summary[:SOME]), further]),
            modifier_linear=self.modifiers.linear,
            modifier_curves=self.modifiers.curves,
            modified=Products.of(proxy.linear[:FEW], self.modifiers.leading),
        )

    @cached_property
    def _propensity(self) -> FeatureMap:
        return self.covariates.then(self.first_stage.propensity)

    @cached_property
    def observed(self) -> FeatureMap:
        return Beside.of(self.parts(self.first_stage.observed))

    @cached_property
    def predicted(self) -> FeatureMap:
        return Beside.of(self.parts(self.first_stage.predicted))


@dataclass(frozen=True)
class TermBlock:
    """Some dose features times some basis functions, with one prior variance."""

    dose: Indices
    basis: Indices
    floor: float = 0.0
    cap: float = UNCAPPED
    prior_freedom: float = 0.0
    pooled: bool = False
    kernel_features: Features | None = None  # for a Gaussian block in A alone
    plain: bool = False  # whether the treatment bridge of `plain.py` balances it

    @property
    def size(self) -> int:
        return len(self.dose) * len(self.basis)


@dataclass(frozen=True)
class Layout:
    """The terms, block after block. The pooled blocks, which adjust through W, come last."""

    terms: Terms
    blocks: list[TermBlock]
    arms: Indices  # e(A) among the dose's features, if the doses are few
    shared: Indices  # the plain terms without W
    in_w: Indices  # and those with it
    proxy_slopes: Array  # S, from the coefficients to h's slopes on W: (components, terms)

    def products(self, basis: FeatureMap, dose: FeatureMap) -> Products:
        """The terms, a block at a time, so that no column is copied for each."""
        return Products(basis, dose, tuple((block.basis, block.dose) for block in self.blocks))


def lay_out(design: Design, basis: BridgeBasis, rank: int, cap: float) -> Layout:
    data, (dose, blocks) = design.data, _dose_blocks(design, rank)
    constant, line, *_, leading = _ranges([features.rank for features in dose])
    if heaps := design.heaps:  # The curve may jump there, and by more in some units than others.
        jumps = leading[-1] + 1 + np.arange(heaps.rank)
        dose, leading = (*dose, heaps), np.append(leading, jumps)
        blocks.append(TermBlock(jumps, constant, FLAT, plain=True))
    proxy = basis.first_stage.observed
    psi = Parts(*_ranges([part.width for part in basis.parts(proxy)]))

    for number, part in enumerate(_ranges(basis.covariates.widths)):
        floor = flat_variance(design, "x") if number == 0 else 0.0
        blocks.append(TermBlock(constant, psi.covariates[part], floor, plain=number == 0))
        if number == 0 and len(line) * len(part) <= rank:  # Any covariate may change the slope.
            blocks.append(TermBlock(line, psi.covariates[part]))
    baseline = _FLOOR * has_link(design)  # An effect on a risk or a rate varies with its baseline.
    for number, part in enumerate(_ranges(basis.summary.widths)):
        blocks.append(TermBlock(leading, psi.summary[part], baseline * (number == 0)))
    # With few levels the line holds every contrast. Otherwise the curve's shape may differ too.
    slope = line if len(line) <= MAX_TREATMENT_LEVELS else leading
    blocks.append(TermBlock(slope, psi.modifier_linear, FLAT))  # so that labels are not pooled
    for part in _ranges(basis.modifiers.curves.widths):
        blocks.append(TermBlock(slope, psi.modifier_curves[part], _SMOOTH_FLOOR))
    if len(leading) > len(slope):
        blocks.append(TermBlock(leading, psi.modifier_linear, _SMOOTH_FLOOR))
    blocks += [TermBlock(each, psi.modified, cap=cap) for each in (constant, slope)]
    # A cap below the default is a wish to hold W back, so it binds the core too.
    core = FLAT if cap >= PROXY_CAP else cap
    # Z shows W's bends only faintly, so their bias would outlast the noise unless they are freed.
    shown = 0 < len(psi.strong) < design["z"].curves(MANY).rank
    bends = float(np.clip(design.independent_rows / GROWS_FROM - 1, 0, core * shown))
    varying = np.append(psi.strong[: None if baseline else 0], psi.link)
    blocks += [
        TermBlock(constant, psi.propensity, FLAT),
        TermBlock(leading, psi.propensity, _FLOOR),
        TermBlock(constant, psi.strong, core, core),
        TermBlock(constant, psi.link, core, core),
        TermBlock(leading, varying, min(baseline, cap), cap),
        TermBlock(constant, psi.linear, cap=cap, pooled=True, plain=True),
        TermBlock(leading, psi.linear[:SOME], cap=cap, pooled=True, plain=data.few_doses),
        TermBlock(constant, psi.smooth, bends, max(bends, cap), pooled=True),
        TermBlock(leading, psi.smooth[:SOME], cap=cap, pooled=True),
        TermBlock(constant, psi.products, cap=cap, pooled=True),
    ]
    blocks = [block for block in blocks if block.size]
    dose_index = np.concatenate([np.tile(b.dose, len(b.basis)) for b in blocks])
    basis_index = np.concatenate([np.repeat(b.basis, len(b.dose)) for b in blocks])
    plain = np.repeat([b.plain for b in blocks], [b.size for b in blocks])
    in_w = np.isin(basis_index, psi.linear)
    # W's curved features are partly straight, and for a yes/no column wholly so.
    lines, curves = (each(data.pilot.points) for each in (proxy.linear, Beside(proxy[1:])))
    straight = RegressionSums.of(lines, curves, data.pilot.weight).ridge(TOLERANCE)
    slopes = np.zeros((len(psi.linear), sum(map(len, psi))))
    slopes[:, np.concatenate([psi.linear, psi.strong, psi.smooth, psi.link])] = np.hstack(
        [np.eye(len(slopes)), basis.first_stage.strong, straight]
    )
    return Layout(
        terms=Terms(dose, dose_index, basis_index),
        blocks=blocks,
        arms=leading[: None if data.few_doses else 0],
        shared=np.flatnonzero(plain & ~in_w),
        in_w=np.flatnonzero(plain & in_w),
        proxy_slopes=slopes[:, basis_index] * (dose_index == constant) * trusts_z(design),
    )


def _dose_blocks(design: Design, rank: int) -> tuple[tuple[Features, ...], list[TermBlock]]:
    """The dose's features, from the constant to those that enter products; and its own blocks."""
    treatment, each = design["a"], max(rank // 4, _LEAST_SCALE_RANK)

    def scale(stretch: float) -> Features:
        return design.dose_features(treatment.smooth_kernel.stretched(stretch), each, TOLERANCE)

    # One more feature for each fourfold of rows, so that what they miss falls with the noise.
    extra = max(int(np.log(design.independent_rows / GROWS_FROM) / np.log(4) + 0.5), 0)
    count = min((_DOSE_PER_COLUMN + extra) * treatment.width, _DOSE_MOST)
    median = scale(1.0)
    leading = principal(median, design.data, count, 1e-3 / 4**extra, GAUSSIAN_VARIANCE)
    if treatment.is_wide:
        # So wide a treatment reveals the confounder. Given more features than the products have,
        # its own blocks would absorb the confounder's effect.
        line = treatment.components(count)
        scales, priors = [leading], [(_SMOOTH_FLOOR, 0.0, median)]
    else:
        line = treatment.linear_block(rank // 2)
        finest, fine, coarse = scale(0.25), scale(0.5), scale(2.0)
        scales = [finest, fine, median, coarse]
        priors = [(0.0, _FINE_PRIOR_FREEDOM, finest), (0.0, _FINE_PRIOR_FREEDOM, fine)]
        priors += [(_SMOOTH_FLOOR, 0.0, median), (0.0, 0.0, coarse)]
    dose = Features.constant("a"), line, *scales, leading
    one, straight, *curved, _ = _ranges([features.rank for features in dose])
    blocks = [TermBlock(one, one, FLAT, plain=True), TermBlock(straight, one, _FLOOR, plain=True)]
    blocks += [
        TermBlock(columns, one, floor, prior_freedom=prior_freedom, kernel_features=features)
        for columns, (floor, prior_freedom, features) in zip(curved, priors, strict=True)
    ]
    return dose, blocks


def _ranges(widths: list[int] | tuple[int, ...]) -> list[Indices]:
    return np.split(np.arange(sum(widths)), np.cumsum(widths, dtype=np.intp))[:-1]
