import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxdelay as jd
from jaxdelay.sweep.config.loading import load_config, parse_override

CONFIGS = Path(__file__).parents[2] / "configs"
MANY_DELAYS = {"start": 0, "stop": 1, "count": 50_000}


@pytest.mark.parametrize(
    ("config", "words"),
    [
        ({"delay": 1}, "unknown key 'delay' (did you mean 'delays'?)"),
        ({"networks": [{"source": "tree:6", "seed": 3}]}, "networks.0: unknown key 'seed' (did you mean 'seeds'?)"),
        ({"networks": [{"seeds": 3}]}, "networks.0.source is missing"),
        ({"networks": "karat"}, "did you mean 'karate'?"),
        ({"networks": "rign:6"}, "did you mean 'ring'?"),
        ({"networks": "ring:two"}, "write it as ring:N"),
        ({"networks": "*.nothing"}, "no file or built-in network matches"),
        ({"networks": []}, "too short"),
        ({"networks": {"source": "ring:6", "seeds": 2}}, "the same network for every seed"),
        ({"networks": {"source": "tree:6,1", "seeds": 2}}, "the same network for every seed"),
        ({"networks": {"source": "ring:6", "sizes": [8]}}, "has no N"),
        ({"networks": {"source": "tree:6", "seeds": [-1]}}, "a seed must be a whole number"),
        ({"delays": [-1]}, "negative"),
        ({"delays": [float("nan")]}, "not a finite number"),
        ({"delays": {"start": 0, "stop": 1}}, "either count or step"),
        ({"delays": {"start": 0.1, "stop": "50%", "count": 3}}, "mixes times with shares"),
        ({"delays": {"start": 1, "stop": 0.5, "count": 3}}, "must rise"),
        ({"delays": {"start": 0, "stop": 1, "step": 0}}, "a larger step"),
        ({"delays": {"start": 0, "stop": 1, "count": 3, "spacing": "log"}}, "above zero"),
        ({"outputs": "averge"}, "did you mean 'average'?"),
        ({"outputs": {"pairs": [[0, 1, 2]]}}, "outputs.0.pairs"),
        ({"outputs": [{"name": "a", "observe": 0}, {"name": "a", "observe": 1}]}, "two outputs are named 'a'"),
        ({"networks": "."}, "is a folder"),
        ({"methods": "gorw"}, "did you mean 'grow'?"),
        ({"methods": "grow"}, "grow needs k"),
        ({"methods": {"verb": "grow", "k": 1.5}}, "methods.0.k: should be a valid integer, not 1.5"),
        ({"methods": {"verb": "grow", "k": 1, "method": "gredy"}}, "did you mean 'greedy'?"),
        ({"methods": {"verb": "rescale", "k": 1}}, "rescale has no setting 'k'"),
        ({"methods": {"verb": "grow", "k": 1, "headroom": "20ms"}}, "a headroom is a share"),
        ({"methods": {"verb": "grow", "k": 1, "latency": "-1ms"}}, "a latency is a time"),
        ({"methods": {"verb": "grow", "budget": 1, "costs": "prices.csv"}}, "prices.csv: No such file"),
        ({"methods": {"verb": "grow", "k": 1, "candidates": [[0, 1, 2]]}}, "is not a pair"),
        ({"methods": {"verb": "grow", "k": 1, "costs": [[0, 2, -1]]}}, "zero or more, not -1"),
        ({"agent": {"position": 1}}, "an agent is like"),
        ({"networks": {"source": "ring:6", "negative": "ab"}}, "did you mean 'abs'?"),
        ({"against": "budget", "figure": "png"}, "which no method sets"),
        ({"networks": {"source": "tree:6", "seeds": 10**6}, "delays": MANY_DELAYS}, "50,000,000,000 cases"),
        ({"networks": {"source": "tree:6", "seeds": range(10**30)}}, "past the limit"),
        ({"networks": {"source": "tree:6", "seeds": 2**64}}, "for this one seed write"),
        ({"networks": {"source": "tree:N", "sizes": range(2, 10**5)}}, "limit of 10,000"),
        ({"delays": [MANY_DELAYS] * 1000}, "50,000,000 delays"),
        ({"methods": {"verb": "grow", "k": range(10**4), "seed": range(10**4)}}, "combinations of settings"),
        ({"batch_size": 10**12}, "past the limit of 1,000,000"),
        ({"precision": "flaot32"}, "did you mean 'float32'?"),
        ({"version": 2, "future": True}, "config format 2, newer than this release reads"),
    ],
)
def test_a_mistake_is_named_before_any_work(sweep, out, config, words):
    with pytest.raises(jd.InputError) as refusal:
        sweep(**config)
    assert words in str(refusal.value)
    assert "\n" not in str(refusal.value)
    assert not out.exists()


@pytest.mark.parametrize(
    ("written", "amounts", "relative"),
    [
        ("20ms", [0.02], False),
        ({"start": 0, "stop": 0.3, "step": 0.1}, [0, 0.1, 0.2, 0.3], False),
        ({"start": 0, "stop": "90%", "count": 4}, [0, 0.3, 0.6, 0.9], True),
        ({"start": "1ms", "stop": 0.1, "count": 3, "spacing": "log"}, [0.001, 0.01, 0.1], False),
    ],
)
def test_ranges_hit_round_numbers(written, amounts, relative):
    config, _ = load_config({"networks": "karate", "delays": written}, {})
    assert config.delays[0].expanded() == [(amount, relative) for amount in amounts]


def test_overrides_reach_into_lists_and_leave_the_mapping_alone():
    given = {"networks": ["tree:6", "tree:8"], "delays": 0, "methods": {"verb": "grow", "k": 1}}
    texts = ["networks.seeds=3", "networks.1.source=ba:8,2", "methods.0.k=[2, 3]", "delays=50%", "precision = float32"]
    config, _ = load_config(given, dict(map(parse_override, texts)))
    assert [(entry.source, entry.seeds) for entry in config.networks] == [("tree:6", 3), ("ba:8,2", 3)]
    assert (config.methods[0].k, config.delays[0].start, config.precision) == ([2, 3], "50%", "float32")
    assert given["networks"] == ["tree:6", "tree:8"]


def test_an_override_passes_over_the_entries_without_its_key():
    config, _ = load_config(CONFIGS / "methods.toml", {"networks.seeds": 2, "methods.k": 1})
    assert [entry.seeds for entry in config.networks] == [None, 2]
    assert [entry.k for entry in config.methods] == [None, [1], [1], [1], None, None]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--set", "precision"], "cannot read the override"),
        (["--set", "methods.7.k=1"], "methods has 2 entries"),
        (["--set", "delays=[10%]"], "quote its texts"),
        (["--set", "figur=svg"], "did you mean 'figure'?"),
        (["--workers", "0"], "workers must be a whole number, 1 or more"),
        (["--workers", "100000"], "past its limit of 1,024"),
        (["--workers", "2", "--scheduler", "tcp://127.0.0.1:1", "--dry-run"], "either scheduler or workers"),
    ],
)
def test_bad_flags_exit_2(cli, out, words, message):
    code, printed, errors = cli("sweep", CONFIGS / "quick.toml", "-o", out, *words)
    assert (code, printed, errors.count("\n")) == (2, "", 1)
    assert message in errors


def test_bad_config_files_exit_2(cli, tmp_path, out):
    (tmp_path / "study.toml").write_text("networks = [")
    (tmp_path / "data.toml").write_text('networks = "gird.csv"\ndelays = 0')
    (tmp_path / "grid.csv").write_text("0,1\n")
    for name, message in (
        ("study.toml", "not valid TOML"),
        ("stuby.toml", "did you mean 'study.toml'?"),
        ("data.toml", "did you mean 'grid.csv'?"),
        (".", "give a TOML file"),
    ):
        code, _, errors = cli("sweep", tmp_path / name, "-o", out)
        assert code == 2
        assert message in errors


@pytest.mark.parametrize(
    ("name", "cases"),
    [
        ("quick", 30),
        ("topologies", 104 * 201),
        ("methods", 144),
        ("gpu", 2_400_000),
        ("budget", 19),
        ("backbone", 15),
        ("leaders", 12),
        ("period", 20),
        ("models", 800),
    ],
)
def test_the_shipped_configs_are_valid(cli, out, name, cases):
    code, printed, _ = cli("sweep", CONFIGS / f"{name}.toml", "-o", out, "--dry-run", "--json")
    assert (code, json.loads(printed)["cases"], json.loads(printed)["new"]) == (0, cases, cases)
    assert not out.exists()


def test_python_values_mean_what_their_toml_does():
    agent, levels = jd.Agent.second_order(1, 2), pd.Series({"b": 2, "a": 1})
    method = {"verb": "grow", "k": np.arange(1, 3), "seed": np.uint64(2**63), "costs": {("a", np.int8(3)): 2}}
    networks = {"source": "tree:N", "sizes": np.int64(6), "seeds": [2**70, np.int8(1)]}
    given = {"networks": networks, "delays": np.float32(0.5), "methods": method, "agent": agent, "noise": levels}
    config, _ = load_config(given, {"batch_size": np.int32(4)})
    assert (config.networks[0].sizes, config.networks[0].seeds, config.batch_size) == ([6], [2**70, 1], 4)
    shared = {"seed": 2**63, "costs": [["a", 3, 2]], "noise": {"b": 2, "a": 1}, "agent": {"a": [0, 0, 1], "k": [1, 2]}}
    assert list(config.methods[0].expanded()) == [{"k": 1, **shared}, {"k": 2, **shared}]
    assert load_config(json.loads(config.model_dump_json(exclude_none=True)), {})[0] == config
