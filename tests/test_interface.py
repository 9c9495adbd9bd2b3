"""What was released stays, and what is added has one place to go."""

import dataclasses
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from interface import interface
from support import METHODS, fit_study

import proxcausal as pc
from proxcausal import _catalogue
from proxcausal._fit import model_of
from proxcausal.answers.answer import answer
from proxcausal.answers.question import Question, read_doses
from proxcausal.answers.scales import Scale
from proxcausal.methods.registry import as_method

RELEASED = json.loads((Path(__file__).parent / "fixtures" / "released.json").read_text())
RELEASED_METHODS = "auto treatment-bridge kpv pmmr knc pkipw linear discrete backdoor unadjusted"


def test_released_names_arguments_and_flags_are_all_still_there():
    today = interface()
    assert {key: today.get(key) for key in RELEASED} == RELEASED
    # A new argument that had to be given would break every existing call.
    owners = {key.partition("(")[0].partition(" ")[0] for key in RELEASED}
    required = {key for key, value in today.items() if value is not True and "required" in value}
    added = required - set(RELEASED)
    assert not {key for key in added if key.partition("(")[0].partition(" ")[0] in owners}


def test_every_method_is_known_by_its_name_and_is_tested():
    assert set(RELEASED_METHODS.split()) <= set(_catalogue.METHODS) == set(METHODS)
    assert [as_method(name).name for name in _catalogue.METHODS] == list(_catalogue.METHODS)


def test_the_help_lists_every_method():
    command = [sys.executable, "-m", "proxcausal", "estimate", "--help"]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert [name for name in METHODS if name not in text] == []


def test_a_new_method_needs_only_its_class_and_its_line(study, monkeypatch, tmp_path):
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Stiff(pc.KNC):
        name = "stiff"
        lambda2: float = 0.1

    monkeypatch.setattr("proxcausal.methods.two_stage.Stiff", Stiff, raising=False)
    monkeypatch.setitem(_catalogue.METHODS, "stiff", "two_stage.Stiff")
    fit_study(study, "stiff").save(tmp_path / "fit.pcz")
    loaded = pc.load(tmp_path / "fit.pcz")
    assert loaded.curve().equals(fit_study(study, pc.KNC(lambda2=0.1)).curve())
    assert "Method: stiff" in loaded.summary()


def test_a_new_scale_needs_only_its_link(study):
    fit = fit_study(dataclasses.replace(study, data=study.data.eval("y = y + 5")), "knc")
    model, ratio = model_of(fit), Scale("ratio", np.log, np.reciprocal, np.exp)
    question = Question(read_doses(model, 1), reference=read_doses(model, 0), scale=ratio)
    found = answer(model, question).effect()

    (f1, f0), (v1, v0) = fit.predict([1, 0]), fit.curve([1, 0])["std_error"] ** 2
    between = (v1 + v0 - fit.effect(1, 0).std_error ** 2) / 2
    plain = fit.effect(1, 0)
    multiplier = (plain.upper - plain.estimate) / plain.std_error
    margin = multiplier * np.sqrt(v1 / f1**2 + v0 / f0**2 - 2 * between / (f1 * f0))
    expected = f1 / f0 * np.exp([-margin, 0, margin])
    assert [found.lower, found.estimate, found.upper] == pytest.approx(expected, rel=1e-6)
