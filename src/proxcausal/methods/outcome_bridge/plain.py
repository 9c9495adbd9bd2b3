"""The treatment bridge on plain features, and its correction to the outcome bridge.

Let T be the outcome bridge's *plain* terms: straight lines in A and W, and the covariates' linear
block. If the doses are few, each has its own lines in W. Let I be the same with Z for W.

Among weights α = Iγ, the paper's loss is least for those that balance T. The doubly robust curve
adds the weighted total of h's residuals r (Cui et al. 2024). At any dose and in any population,
that is the same as adding to h the instrumental regression of r on T:

    δ = (TᵀPT + Λ)⁻¹ TᵀP r        where P projects on I

So the corrected curve is again an outcome bridge's, and every question inherits it. Λ is all but
zero, except for W's terms, where it keeps a weak proxy from magnifying noise.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from proxcausal._types import Array, Indices
from proxcausal.features.algebra import Beside, FeatureMap, Products, Substitution
from proxcausal.features.cross_products import whitener
from proxcausal.features.design import TOLERANCE, Design
from proxcausal.features.evidence import UNCAPPED
from proxcausal.features.fixed_effects import LabelEffects, Regression
from proxcausal.inference.bridge import EstimatedBridge
from proxcausal.methods.outcome_bridge.core import SOME, flat_variance
from proxcausal.methods.outcome_bridge.layout import PROXY_CAP, Layout
from proxcausal.passes.matrices import beside, columns_of
from proxcausal.passes.rows import Rows
from proxcausal.passes.steps import Steps


@dataclass(frozen=True)
class PlainBridge:
    """The sums of I against Y and all of h's terms. I is the shared terms, and then Z's."""

    layout: Layout
    regression: Regression
    in_z: FeatureMap

    @staticmethod
    def of(
        unviewed: Design, design: Design, layout: Layout, terms: Products, view: Substitution
    ) -> Steps["PlainBridge | None"]:
        """``design`` is the ``unviewed`` one as h sees it. None if the rows cannot bear T."""
        if not all(flat_variance(design, role) for role in "ax" if design[role].width):
            return None
        lines = design["z"].components()
        in_z = Beside.of([lines, Products.of(lines[:SOME], terms.right[layout.arms])])
        problem = partial(_problem, layout.shared, terms, in_z, view)
        return PlainBridge(layout, (yield from unviewed.regression(problem, "Correction")), in_z)

    def corrected(self, bridge: EstimatedBridge, noise: float) -> tuple[EstimatedBridge, float]:
        """With the weight that the correction has in W's best predicted direction."""
        shared, in_w = self.layout.shared, self.layout.in_w
        plain, (gram, cross, _, mass) = np.append(shared, in_w), self.regression.sums
        scale = np.sqrt(np.diag(gram) + TOLERANCE * mass)
        white = whitener(gram / scale / scale[:, None], TOLERANCE) / scale[:, None]
        projected = white.T @ cross[:, plain]
        ridge = noise / np.repeat([UNCAPPED, PROXY_CAP], [len(shared), len(in_w)])
        inverse = np.linalg.inv(projected.T @ projected + np.diag(ridge))
        bread = inverse @ projected.T @ white.T  # from Iᵀr to δ
        undone = bread @ cross[:, :-1]  # how δ answers an error in h's coefficients

        def after(errors: Array) -> Array:
            errors = errors.copy()
            errors[plain] -= undone @ errors
            return errors

        coefficients = after(bridge.coefficients)
        coefficients[plain] += bread @ cross[:, -1]
        joint = np.pad(after(bridge.bread), ((0, 0), (0, len(gram))))
        joint[plain, len(bridge.bread) :] = bread
        labels = LabelEffects(self.regression.on_features.values[:, len(shared) :])
        first = bridge.instruments
        held = (inverse * ridge)[len(shared) :, len(shared) :]
        corrected = replace(
            bridge,
            coefficients=coefficients,
            instruments=Beside((first, first[shared], labels.taken_from(self.in_z))),
            bread=joint,
            shrinkage=np.pad(bridge.shrinkage, (0, len(gram))),
        )
        return corrected, float(1 - np.linalg.eigvalsh(held).min(initial=1.0))


def _problem(
    shared: Indices, terms: Products, in_z: FeatureMap, view: Substitution, rows: Rows
) -> tuple[Array, Array]:
    points = view(rows.points)
    targets = terms(points, spare=1)
    targets[:, -1] = rows.y
    return beside([columns_of(targets, shared), in_z.shared(points)]), targets
