"""What was released stays, and what is added has one place to go."""

import dataclasses
import json
import subprocess
import sys
from pathlib import Path

from interface import interface
from support import METHODS, REGRESSIONS, fit_study

import proxcausal as pc
from proxcausal import _catalogue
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
    assert set(RELEASED_METHODS.split()) <= set(_catalogue.METHODS) == {*METHODS, *REGRESSIONS}
    assert [as_method(name).name for name in _catalogue.METHODS] == list(_catalogue.METHODS)


def test_the_help_lists_every_method():
    command = [sys.executable, "-m", "proxcausal", "estimate", "--help"]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert [name for name in _catalogue.METHODS if name not in text] == []


def test_a_new_method_needs_only_its_class_and_its_line(study, monkeypatch, tmp_path):
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Stiff(pc.KNC):
        name = "stiff"
        lambda2: float = 0.1

    monkeypatch.setattr("proxcausal.methods.two_stage.Stiff", Stiff, raising=False)
    monkeypatch.setitem(_catalogue.METHODS, "stiff", "methods.two_stage.Stiff")
    fit_study(study, "stiff").save(tmp_path / "fit.pcz")
    loaded = pc.load(tmp_path / "fit.pcz")
    assert loaded.curve().equals(fit_study(study, pc.KNC(lambda2=0.1)).curve())
    assert "Method: stiff" in loaded.summary()
