"""From a censored time to pseudo-outcomes that any method can take.

grid.py              the intervals of time
hazards.py           models of the event's hazard, and of censoring's
pseudo_outcomes.py   from those, each row's survival to each time, and its time lived
follow_up.py         the horizon, and who was followed that far
"""
