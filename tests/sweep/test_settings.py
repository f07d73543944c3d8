import argparse
import inspect
import json
import math

import numpy as np
import pytest

import jaxdelay as jd
from jaxdelay.arguments import METHODS
from jaxdelay.cli import options
from jaxdelay.cli.commands import design
from jaxdelay.model.keywords import ModelKeywords
from jaxdelay.settings import checking
from jaxdelay.settings.lookup import design_settings, settings_in
from jaxdelay.settings.setting import Kind, Scope, Setting
from jaxdelay.settings.table import SETTINGS, VERBS
from jaxdelay.sweep.cases import Cases
from jaxdelay.sweep.config.loading import load_config
from jaxdelay.sweep.kernel import is_stackable
from jaxdelay.sweep.sources import Outline

NOT_SETTINGS = {"net", "tau", "progress", "optimizer"}  # a sweep's other axes, and code


def series_of(tmp_path, **config):
    loaded, _ = load_config({"networks": "ring:6", "delays": 0, **config}, {})
    return next(Cases.of(loaded, tmp_path, lambda _: False).by_network())


def test_the_table_has_every_keyword_of_the_model():
    declared = {setting.keyword for setting in settings_in(Scope.OUTPUT, Scope.MODEL)}
    assert declared | {"link_loss"} == set(ModelKeywords.__annotations__)  # which is read with the network


@pytest.mark.parametrize("verb", VERBS)
def test_the_table_has_every_keyword_of_a_verb(verb):
    keywords = set(inspect.signature(getattr(jd, verb)).parameters) - NOT_SETTINGS
    declared = {setting.keyword for setting in design_settings(verb)}
    assert declared == keywords - set(ModelKeywords.__annotations__)
    assert set(VERBS[verb].flags) <= {setting.name for setting in design_settings(verb)}


@pytest.mark.parametrize("verb", METHODS)
def test_a_command_offers_the_methods_that_its_verb_takes(verb):
    (flag,) = [setting for setting in design_settings(verb) if setting.name == "method"]
    limit = {"k": 1} if VERBS[verb].limits else {}
    with pytest.raises(jd.InputError) as refusal:
        getattr(jd, verb)(jd.read_network("ring:6"), 0, method="?", **limit)
    assert str(refusal.value).rpartition("choose from ")[2].split(", ") == list(flag.choices)


def test_flags_and_keys_give_the_same_keywords(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "new.csv").write_text("source,target,weight\n0,3,0.5\n")
    (tmp_path / "kept.csv").write_text("source,target\n1,2\n")
    (tmp_path / "noise.csv").write_text("".join(f"{node},{node + 1}\n" for node in range(6)))
    command = (
        "rewire ring:6 --tau 0 -k 2 --candidates new.csv --protect-file kept.csv --headroom 10% --link-latency 5ms "
        "--noise noise.csv --second-order 1,2 --fresh-own-state --evaluator dense --pair 0 3 --group 1 2"
    )
    method = {"verb": "rewire", "k": 2, "candidates": "new.csv", "protect": "kept.csv", "headroom": "10%"}
    method |= {"latency": "5ms", "noise": "noise.csv", "agent": [1, 2], "own_latency": False, "evaluator": "dense"}
    expected = {
        "k": 2,
        "candidates": [(0, 3)],
        "weights": [0.5],
        "protect": [(1, 2)],
        "headroom": 0.1,
        "latency": 0.005,
        "noise": np.arange(1.0, 7),
        "agent": jd.Agent((0, 0, 1), (1, 2)),
        "own_latency": False,
        "evaluator": "dense",
        "output": np.vstack([jd.pair_output(6, [(0, 3)]), jd.group_output(6, [[1, 2]])]),
    }

    parser = argparse.ArgumentParser()
    design.register(parser.add_subparsers())
    args = parser.parse_args(command.split())
    network = jd.read_network("ring:6")
    np.testing.assert_equal(options.design_keywords(network, args) | options.model_keywords(network, args), expected)
    (series,) = series_of(tmp_path, methods=method, outputs={"pairs": [[0, 3]], "groups": [[1, 2]]})
    np.testing.assert_equal(series.keywords(), expected)


def test_results_are_stored_under_the_keys_of_the_first_release(tmp_path):
    method = {"verb": "grow", "k": 1, "budget": 2, "max_weight": 3, "weights": 1, "costs": [[0, 2, 1]], "at": 0}
    method |= {"headroom": "10%", "latency": "5ms", "agent": [1, 2], "noise": 2}
    (series,) = series_of(tmp_path, methods=method, outputs={"observe": 1})
    assert series.key == (
        '[{"builtin":"ring:6","seed":0},{"observe":[1]},{"agent":{"position":1.0,"velocity":2.0},"at":[0],'
        '"budget":2.0,"costs":[[0,2,1.0]],"headroom":0.1,"k":1,"latency":0.005,"max_weight":3.0,"noise":2.0,'
        '"verb":"grow","weights":1.0},"float64"]'
    )


def test_a_stack_takes_no_part_of_the_model_that_it_does_not_know(monkeypatch):
    new_part = Setting("drag", "--drag D", "friction", Kind(checking.amount), scope=Scope.MODEL)
    monkeypatch.setitem(SETTINGS, "drag", new_part)
    small = Outline.of(jd.read_network("ring:6"))
    assert is_stackable(small, {"noise": 2.0, "own_latency": False, "evaluator": "dense"})
    for settings in ({"drag": 1.0}, {"period": 0.1, "packet_loss": 0.1}, {"evaluator": "another"}):
        assert not is_stackable(small, settings)


def test_leaders_are_crossed_and_change_what_is_observed(tmp_path):
    leaders = [[], [0, 3], {"1": 2, "4": math.inf}]
    none, listed, by_gain = series_of(tmp_path, leaders=leaders, outputs={"observe": 5})
    np.testing.assert_allclose(none.model().output, [np.eye(6)[5] - 1 / 6])
    np.testing.assert_equal(listed.model().output, [np.eye(6)[5]])
    assert (listed.model().leaders_by_label, by_gain.model().leaders_by_label) == (
        {0: math.inf, 3: math.inf},
        {1: 2, 4: math.inf},
    )
    json.loads(by_gain.key, parse_constant=pytest.fail)


def test_a_file_of_latencies_starts_from_the_config_and_is_known_by_its_content(tmp_path):
    keys = set()
    for latency in (1, 2):
        (tmp_path / "late.csv").write_text("source,target,latency\n" + f"0,1,{latency}\n1,2,3\n")
        (series,) = series_of(tmp_path, networks={"source": "path:3", "latency": "late.csv:ms"})
        assert series.model().network.latency.tolist() == [latency / 1000, 0.003]
        keys.add(series.key)
    assert len(keys) == 2
