"""The outcome bridge inside the default method.

The bridge h solves E[Y − h(W, X, A) | Z, X, A] = 0 (Miao, Geng and Tchetgen Tchetgen 2018). Here it
is a sum of terms, each a feature of A times a basis function, and linear in W's features ω. So

    stage 1:  ω̂ = E[ω(W) | Z, X, A]                first_stage.py
    stage 2:  c ≈ (F̂ᵀF̂ + Λ)⁻¹ F̂ᵀy                  second_stage.py

where F̂, (rows, terms), holds the terms of `layout.py` with ω̂ for ω. Both are block regressions,
whose diagonal penalty Λ is mostly set by marginal likelihood.

Marginal likelihood seeks prediction. Left alone it shrinks a confounder's coefficient, and lets the
treatment's take up the slack. So the terms of proximal two-stage least squares, and the predicted
treatment, form a *core* with a flat prior (`core.py`). The default then corrects c by a
treatment bridge (`plain.py`). docs/default-method.md lists the blocks.
"""
