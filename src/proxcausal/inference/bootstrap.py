"""The spread of a method that has no influence function, by the Bayesian bootstrap."""

from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np

from proxcausal._limits import MAX_TREATMENT_LEVELS
from proxcausal._progress import track
from proxcausal._types import Array
from proxcausal.data.blocks import in_threads
from proxcausal.data.dataset import Dataset
from proxcausal.data.hashing import uniform
from proxcausal.data.rows import Rows
from proxcausal.kernels.binding import bind
from proxcausal.kernels.features import Features
from proxcausal.kernels.settings import Matern
from proxcausal.methods.base import Curve, Refit
from proxcausal.regression.spread import Spread, Unspanned, Wobble
from proxcausal.regression.surface import Population, Surface, Terms

_ANCHORS_PER_COLUMN, _MOST_ANCHORS, _GIVEN_ANCHORS = 80, 240, 10
_UNDERSMOOTHING = 0.25
_REPLICATE_SALT = 1000


def bootstrap(refit: Refit, data: Dataset, *, conditional: bool) -> Spread:
    """Refit under random weights, one a row or cluster.

    Each replicate is kept only as its values at anchor doses, and is interpolated between them.
    """
    doses = data.distinct_doses
    count = min(_ANCHORS_PER_COLUMN * len(data.roles.treatment), _MOST_ANCHORS)
    anchors = Features.fit(bind(data, "a", Matern()), {"a": doses}, count, 1e-8)
    given = anchors if len(doses) <= MAX_TREATMENT_LEVELS else anchors.leading(_GIVEN_ANCHORS)
    tabulate = partial(_tabulate, anchors, given, conditional)

    # Independent rows let the pilot stand in for a larger table, with its errors scaled down.
    sample = data if data.groups else replace(data, source=data.pilot, rows=len(data.pilot))

    def replicate(number: int) -> Array:
        return tabulate(refit.run(replace(sample, reweight=partial(_weights, number)), 1.0))

    with closing(in_threads(replicate, range(refit.replicates))) as running:
        draws = np.array(list(track(running, "Bootstrap", refit.replicates)))
    noise = (draws - draws.mean(axis=0)) / np.sqrt(len(draws) - 1)
    # How far the curve moves under lighter penalties stands for its smoothing bias.
    bias = tabulate(refit.run(sample, _UNDERSMOOTHING)) - tabulate(refit.run(sample, 1.0))
    errors = np.vstack([noise, bias]) * np.sqrt(sample.rows / data.rows)

    width = given.rank + 1
    terms = Terms(
        (anchors,),
        np.tile(np.arange(anchors.rank), width),
        np.repeat(np.arange(width), anchors.rank),
    )
    population = Population(given, np.eye(width), np.zeros((width, width)))
    surface = Surface(terms, population, np.zeros(errors.shape[1]))
    return Spread((Wobble(surface, errors, np.empty((0, width))), Unspanned(anchors, 1.0)))


def _weights(number: int, rows: Rows) -> Array:
    return -np.log(uniform(rows.unit, _REPLICATE_SALT + number))


def _tabulate(anchors: Features, given: Features, conditional: bool, curve: Curve) -> Array:
    doses = anchors.landmarks["a"]
    overall = curve(doses)
    shifts = np.zeros((given.rank, len(doses)))
    if conditional:
        shifts = np.array([curve(doses, dose[None]) - overall for dose in given.landmarks["a"]])
    return (np.vstack([overall, given.whitener.T @ shifts]) @ anchors.whitener).ravel()
