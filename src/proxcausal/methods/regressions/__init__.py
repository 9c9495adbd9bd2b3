"""Two-stage regressions, as in the R package pci2s. The one for times is among the `outcomes`.

stages.py        stage 1, and the stacked sandwich that joins it to stage 2
log_linear.py    stage 2 by Poisson's estimating equations
tilting.py       from the treatment's coefficient to curves
"""
