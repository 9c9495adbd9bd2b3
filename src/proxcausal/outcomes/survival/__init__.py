"""A censored time.

hazards.py             the intervals of time, and models of the event's hazard and of censoring's
censoring.py           from those, the stand-in for Y; the horizon, and who was followed that far
curves.py              survival curves, with their intervals, and hazard differences
outcome.py             its questions and its words
additive_hazards.py    a method for this outcome alone
"""
