"""Format 3: the schema of a saved fit, which docs/format.md explains key by key.

The records' names and keys are a promise, and the classes are not. When a class changes, adapt
its entry here, with (attribute, codec) or `Via`, so that the file stays as it is.
"""

from operator import call
from typing import Any

from proxcausal._lazy import Lazy
from proxcausal.checks.arrows import End, Rival
from proxcausal.checks.assumptions import Link
from proxcausal.checks.baseline import Baseline
from proxcausal.checks.controls import ControlCurves, Controls
from proxcausal.checks.examination import Checks, Influence
from proxcausal.checks.first_stage import FirstStage
from proxcausal.checks.misfit import Misfit
from proxcausal.checks.overlap import Overlap
from proxcausal.checks.refits import Refit
from proxcausal.checks.regions import Region
from proxcausal.checks.sensitivity import Sensitivity
from proxcausal.checks.strength import Directions, Strength
from proxcausal.checks.subgroup_overlap import SubgroupOverlap
from proxcausal.features.kernels import Factor, KernelFunction, ScaledColumns
from proxcausal.features.nystrom import Features
from proxcausal.features.penalty import Penalty
from proxcausal.features.subgroups import Cells, Smoother
from proxcausal.methods.discrete import LevelTable
from proxcausal.methods.pkipw import KnotCurve, Window
from proxcausal.methods.treatment_bridge.curve import BridgeCurve
from proxcausal.methods.treatment_bridge.second_stage import SecondStage
from proxcausal.methods.treatment_bridge.tensors import TensorBasis
from proxcausal.model.bounds import Bounds
from proxcausal.model.doses import DoseSummary, Histogram
from proxcausal.model.model import OUTDATED, Model, Provenance
from proxcausal.outcomes.number import Outcome
from proxcausal.outcomes.rate import Rate
from proxcausal.outcomes.risk import Risk
from proxcausal.outcomes.survival.additive_hazards import HazardCurve
from proxcausal.outcomes.survival.censoring import FollowUp
from proxcausal.outcomes.survival.curves import SurvivalCurves
from proxcausal.outcomes.survival.outcome import Survival
from proxcausal.scores.concentration import Concentration
from proxcausal.scores.covariance import (
    AveragingError,
    CurveCovariance,
    NystromResidual,
    ParameterError,
    SliceError,
)
from proxcausal.scores.curve import CorrectedCurve, SeparableCurve, Terms
from proxcausal.scores.population import Means, Population, SliceMeans, Subgroup
from proxcausal.storage.codecs import (
    DenseOrSparse,
    ListOf,
    MapOf,
    Maybe,
    Numbers,
    OneOf,
    Plain,
    Record,
    Via,
    Word,
    from_entries,
)
from proxcausal.storage.format2 import EarlierError
from proxcausal.study.encoding import Column, Control, Encoding, Schema
from proxcausal.study.outcome import Measure
from proxcausal.study.roles import Roles

TEXT, FLAG, COUNT, NUMBER = Plain(str), Plain(bool), Plain(int), Plain(float, int)
VECTOR, MATRIX, INDICES = Numbers(1), Numbers(2), Numbers(1, "i")
NAMES, LABELS = ListOf(TEXT), ListOf(Plain(str, bool, int, float))
SPARSE = Record(
    "sparse", from_entries, shape=ListOf(COUNT), values=VECTOR, rows=INDICES, columns=INDICES
)
EITHER = DenseOrSparse(MATRIX, SPARSE)

# Kernels and features

INPUT = Record(
    "input", ScaledColumns, role=TEXT, columns=INDICES, lengths=VECTOR, projection=Maybe(MATRIX)
)
FACTOR = Record(
    "factor",
    Factor,
    shape=Word("gaussian", "matern1", "matern3", "matern5", "linear", "exp", "equal"),
    inputs=ListOf(INPUT),
)
KERNEL = Via(ListOf(ListOf(FACTOR)), lambda kernel: kernel.products, KernelFunction)
FEATURES = Record(
    "features",
    Features,
    kernel=KERNEL,
    landmarks=MapOf(MATRIX),
    loadings=MATRIX,
    offset=Maybe(VECTOR),
)

# Curves

TERMS = Record(
    "terms",
    Terms,
    dose=ListOf(FEATURES),
    dose_index=INDICES,
    adjuster_index=INDICES,
    second_index=Maybe(INDICES),
)
CELLS = Record(
    "cells", Cells, columns=INDICES, slopes=MATRIX, offsets=VECTOR, keys=INDICES, arms=Maybe(MATRIX)
)
SMOOTHER = Record("smoother", Smoother, cells=CELLS, blocks=ListOf(FEATURES), loadings=MATRIX)
SLICE = Record("slice", SliceMeans, smoother=SMOOTHER, coefficients=MATRIX)
MEANS = Via(MapOf(SLICE), lambda means: means.slices, Means)
SEPARABLE, SEVERAL = (
    Record(
        name,
        SeparableCurve,
        terms=TERMS,
        means=MEANS,
        coefficients=numbers,
        levels=Maybe(MapOf(numbers), dict),
        anchored=Maybe(NAMES, tuple),
    )
    for name, numbers in (("separable", VECTOR), ("several", MATRIX))
)
CORRECTED = Record("corrected", CorrectedCurve, curve=SEPARABLE, correction=SEPARABLE)
LEVELS = Record("levels", LevelTable, levels=MATRIX, values=MATRIX)
WINDOW = Record("window", Window, knots=MATRIX, bandwidth=NUMBER)
KNOTS = Record("knots", KnotCurve, window=WINDOW, values=VECTOR)
BASIS = Record("basis", TensorBasis, left=MATRIX, right=MATRIX, loadings=MATRIX)
STAGE = Record(
    "stage",
    SecondStage,
    basis=BASIS,
    eigenvalues=VECTOR,
    beyond_basis=NUMBER,
    embedding=("embedding_loadings", MATRIX),
    by_dose=MATRIX,
    by_proxy=MATRIX,
    same_row=MATRIX,
    everyone=VECTOR,
    conditioning=MATRIX,
)
BRIDGE = Record(
    "bridge",
    BridgeCurve,
    dose=FEATURES,
    proxy=FEATURES,
    stages=ListOf(STAGE),
    lambda2=ListOf(NUMBER),
    with_outcome=MATRIX,
    with_one=Maybe(MATRIX),
)
CURVE = OneOf(SEPARABLE, CORRECTED, BRIDGE, LEVELS, KNOTS)

# Their covariance

PARAMETERS = Record("parameters", ParameterError, curve=SEPARABLE, factor=MATRIX, is_bias=FLAG)
RESIDUAL = Record("residual", NystromResidual, features=FEATURES, variance=NUMBER)
SLICE_ERROR = Record(
    "slice_error",
    SliceError,
    directions=COUNT,
    covariance=EITHER,
    cross=MATRIX,
    is_root=Maybe(FLAG, bool),
)
AVERAGING = Record(
    "averaging", AveragingError, curve=SEPARABLE, basis=MATRIX, slices=MapOf(SLICE_ERROR)
)
EARLIER = Record(
    "earlier",
    EarlierError,
    curve=SEPARABLE,
    coefficient_factor=MATRIX,
    mean_factor=MATRIX,
    leverage=MATRIX,
    scaled=NAMES,
)
_KAPPA: dict[str, Any] = {"anchors": MATRIX, "of_means": VECTOR, "of_effects": MATRIX}
ARM_CONCENTRATION = Record("arm_concentration", Concentration, **_KAPPA)
CONCENTRATION = Record(
    "concentration", Concentration, **_KAPPA, arms=Maybe(ListOf(ARM_CONCENTRATION), tuple)
)
COVARIANCE = Record(
    "covariance",
    CurveCovariance,
    sources=ListOf(OneOf(PARAMETERS, RESIDUAL, AVERAGING, EARLIER)),
    concentration=Maybe(CONCENTRATION),
)

# Sensitivity

END = Record(
    "end", End, name=TEXT, role=Word("a", "z", "w", "y"), place=COUNT, scale=NUMBER, spread=NUMBER
)
RIVAL = Record("rival", Rival, name=TEXT, strength=NUMBER)
SENSITIVITY = Record(
    "sensitivity",
    Sensitivity,
    sources=ListOf(END),
    targets=ListOf(END),
    rivals=MapOf(RIVAL),
    curve=SEVERAL,
    slopes=MEANS,
    effects=MapOf(MATRIX),
    covariances=MapOf(Numbers(4)),
    source_means=Maybe(MEANS),
)

# Bounds and survival

BOUNDS = Record("bounds", Bounds, high=Maybe(NUMBER), margin=NUMBER, dispersion=NUMBER)
FOLLOW_UP = Record(
    "follow_up",
    FollowUp,
    times=VECTOR,
    arms=MATRIX,
    at_risk=MATRIX,
    events=VECTOR,
    censored=VECTOR,
    surviving=VECTOR,
    stated=FLAG,
    competing=Maybe(VECTOR),
    unfollowed=Maybe(MATRIX),
    at_round_times=Maybe(MATRIX),
)
_CURVES: dict[str, Any] = {
    "times": VECTOR,
    "centre": VECTOR,
    "parts": ListOf(SEVERAL),
    "anchors": MATRIX,
    "roots": MapOf(Numbers(4)),
}
ANY_CAUSE = Record("any_cause", SurvivalCurves, **_CURVES, area_errors=MapOf(Numbers(3)))
SURVIVAL = Record("survival", SurvivalCurves, **_CURVES, any_cause=Maybe(ANY_CAUSE))
HAZARD = Record("hazard", HazardCurve, curve=SEPARABLE, covariance=COVARIANCE)
TIME = Record(
    "time",
    Survival,
    follow_up=FOLLOW_UP,
    survival=("curves", Via(Maybe(SURVIVAL), call, Lazy.known)),
    hazard=Via(Maybe(HAZARD), call, Lazy.known),
    sensitivities=Via(Maybe(ListOf(SENSITIVITY), tuple), call, Lazy.known),
)
OUTCOME = OneOf(Record("number", Outcome), Record("risk", Risk), Record("rate", Rate), TIME)

# The study

ROLES = Record(
    "roles",
    Roles,
    treatment=NAMES,
    outcome=NAMES,
    treatment_proxy=NAMES,
    outcome_proxy=NAMES,
    covariates=NAMES,
    weights=NAMES,
    cluster=NAMES,
    modifiers=Maybe(NAMES, tuple),
    exposure=Maybe(NAMES, tuple),
    event=Maybe(NAMES, tuple),
    control_outcomes=Maybe(NAMES, tuple),
)
PROVENANCE = Record(
    "provenance",
    Provenance,
    method=TEXT,
    settings=TEXT,
    options=TEXT,
    seed=COUNT,
    roles=ROLES,
    rows=COUNT,
    dropped_rows=("dropped", COUNT),
    clusters=COUNT,
    versions=MapOf(TEXT),
    checksum=Maybe(TEXT, str),
)
COLUMN = Record(
    "column",
    Column,
    name=TEXT,
    used=FLAG,
    centre=NUMBER,
    scale=NUMBER,
    low=NUMBER,
    high=NUMBER,
    levels=LABELS,
    shares=ListOf(NUMBER),
)
ENCODING = Via(ListOf(COLUMN), lambda encoding: encoding.columns, Encoding)
MEASURE = Record(
    "measure",
    Measure,
    kind=Word("number", "amount", "risk", "rate", "time"),
    labels=LABELS,
    horizon=("limit", Maybe(NUMBER)),
    competing=Maybe(LABELS, tuple),
    censoring=Maybe(LABELS, tuple),
    events=Maybe(COUNT),
)
CONTROL = Record("control", Control, column=COLUMN, measure=MEASURE)
COLUMNS = Record(
    "columns",
    Schema,
    outcome=COLUMN,
    roles=("encodings", MapOf(ENCODING)),
    absorbed=MapOf(COUNT),
    measure=Maybe(MEASURE, Measure),
    controls=Maybe(ListOf(CONTROL), tuple),
)
HISTOGRAM = Record("histogram", Histogram, edges=VECTOR, mass=VECTOR)
DOSES = Record(
    "doses",
    DoseSummary,
    default=MATRIX,
    key=MATRIX,
    headline=MATRIX,
    histogram=Maybe(HISTOGRAM),
    counts=Maybe(VECTOR),
    quartiles=Maybe(FLAG, bool),
    stated=Maybe(FLAG, bool),
)

# Tuning and checks

PENALTY = Record("penalty", Penalty, value=NUMBER, grid=VECTOR, loss=VECTOR)
STRENGTH = Record("strength", Strength, correlation=NUMBER, p_value=NUMBER)
SLICE_OVERLAP = Record(
    "slice_overlap",
    SubgroupOverlap,
    smoother=SMOOTHER,
    near=MATRIX,
    inverse=MATRIX,
    per_row=EITHER,
    per_unit=EITHER,
)
OVERLAP = Record(
    "overlap",
    Overlap,
    nearby=FEATURES,
    window=KERNEL,
    anchors=MATRIX,
    shares=VECTOR,
    narrow=NUMBER,
    subgroups=Maybe(MapOf(SLICE_OVERLAP), dict),
    shares_given=Maybe(MATRIX),
)
DIRECTIONS = Record(
    "directions", Directions, correlations=VECTOR, p_values=VECTOR, columns=MapOf(NUMBER)
)
LINK = Record(
    "link",
    Link,
    correlation=NUMBER,
    p_value=NUMBER,
    suspects=NAMES,
    beyond_reach=NAMES,
    visible=Maybe(NUMBER),
    arrows=Maybe(MapOf(NUMBER), dict),
)
REFIT = Record("refit", Refit, without=TEXT, estimate=NUMBER, std_error=NUMBER)
FIRST_STAGE = Record(
    "first_stage",
    FirstStage,
    f=NUMBER,
    correlation=NUMBER,
    lower=Maybe(NUMBER),
    upper=Maybe(NUMBER),
    empty=FLAG,
)
REGION = Record(
    "region",
    Region,
    covariate=Maybe(TEXT),
    where=TEXT,
    missing=TEXT,
    share=NUMBER,
    abrupt=FLAG,
    of_arms=Maybe(ListOf(NUMBER), tuple),
    median=Maybe(NUMBER),
)
MISFIT = Record("misfit", Misfit, shift=NUMBER, columns=NAMES)
CHECKS = Record(
    "checks",
    Checks,
    directions=Maybe(DIRECTIONS),
    tests=MapOf(LINK),
    links=MapOf(LINK),
    left_out=ListOf(REFIT),
    first_stage=Maybe(FIRST_STAGE),
    regions=ListOf(REGION),
    influential=ListOf(REFIT),
    cap_shift=NUMBER,
    misfit=Maybe(MISFIT),
    exchange=Maybe(NUMBER),
)
BASELINE = Record(
    "baseline",
    Baseline,
    edges=Maybe(VECTOR),
    rows=VECTOR,
    means=MATRIX,
    variances=MATRIX,
    weighted=Numbers(3),
    borrowed=FLAG,
)
SUBGROUP = Record("subgroup", Subgroup, places=ListOf(COUNT), covariates=MATRIX)
POPULATION = Record("population", Population, given=Maybe(MATRIX), where=Maybe(SUBGROUP))
INFLUENCE = Record("influence", Influence, population=POPULATION, refits=ListOf(REFIT))


# Control outcomes

CONTROL_CURVES = Record(
    "control_curves",
    ControlCurves,
    curve=SEVERAL,
    anchors=MATRIX,
    tables=MapOf(Numbers(4)),
    covariance=COVARIANCE,
)
CONTROLS = Record("controls", Controls, adjusted=CONTROL_CURVES, unadjusted=CONTROL_CURVES)

FIT = Record(
    "fit",
    Model,
    provenance=PROVENANCE,
    columns=("schema", COLUMNS),
    doses=DOSES,
    modifiers=Maybe(MapOf(MATRIX), dict),
    answers=Via(NAMES, sorted, frozenset),
    curve=CURVE,
    covariance=Via(COVARIANCE, call, Lazy.known),
    components=MapOf(CURVE),
    comparisons=Via(MapOf(CURVE), lambda later: dict(later()), Lazy.known),
    comparison_covariances=Via(Maybe(MapOf(COVARIANCE), dict), call, Lazy.known),
    bridge=Maybe(BRIDGE),
    penalties=MapOf(PENALTY),
    capped=FLAG,
    correction_weight=Maybe(NUMBER),
    strength=Maybe(STRENGTH),
    overlap=OVERLAP,
    balance=Via(Maybe(NUMBER), call, Lazy.known),
    checks=Via(Maybe(CHECKS), call, Lazy.known),
    influence_within=Via(Maybe(ListOf(INFLUENCE), tuple), call, Lazy.known),
    controls=Via(Maybe(CONTROLS), call, Lazy.known),
    baseline=Via(Maybe(BASELINE), call, Lazy.known),
    counts=Via(Maybe(MEANS), call, Lazy.known),
    labels=Maybe(MapOf(TEXT), dict),
    sensitivity=Via(Maybe(SENSITIVITY), call, Lazy.known),
    bounds=Maybe(BOUNDS),
    outcome=OUTCOME,
    outdated=ListOf(Word(*OUTDATED)),
)
