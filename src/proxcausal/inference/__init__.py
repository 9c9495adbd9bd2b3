"""From a question to its standard error.

population.py   whose outcomes are averaged: a weight g on each row
bridge.py       h, and the equations that its coefficients solve
estimator.py    a bridge's means in any population, for Y or for auxiliary outcomes
estimand.py     one question, and each row's influence on it
row_errors.py   the covariance of that influence, under the sampling design
pooling.py      Rubin's rules
"""
