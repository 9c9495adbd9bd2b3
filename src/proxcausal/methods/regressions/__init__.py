"""Two-stage regressions, as in the R package pci2s.

stages.py             stage 1, and the stacked sandwich that joins it to stage 2
log_linear.py         stage 2 by Poisson's estimating equations
additive_hazards.py   stage 2 by Lin and Ying's
tilting.py            from the treatment's coefficient to curves
"""
