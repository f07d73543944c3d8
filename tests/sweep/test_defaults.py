"""Saved designs in a sweep, and rows that were made under other defaults."""

import json
import sqlite3
import struct
from contextlib import closing

import pytest

import jaxdelay as jd
from jaxdelay.sweep.sources import InputFile

RING = jd.read_network("ring:6")


@pytest.fixture
def saved(tmp_path):
    for name, period, tau in (("a", 0.02, 0.04), ("b", None, 0.1)):
        jd.write_network(RING, tmp_path / f"{name}.csv", model={"leaders": [0], "period": period}, tau=tau)
    return str(tmp_path / "*.csv")


def store_released_row(out, network, method):
    """A row at the delay 0.1 whose ρ_ss is 7, under the key that the releases without the safeguards gave it."""
    out.mkdir()
    series = json.dumps([network, {}, method, "float64"], sort_keys=True, separators=(",", ":"))
    with closing(sqlite3.connect(out / "finished.sqlite")) as store, store:
        store.executescript(
            "PRAGMA application_id = 1786274924; PRAGMA user_version = 1;"
            "CREATE TABLE records (series, delays, rho_ss, facts, failed); CREATE TABLE files (name PRIMARY KEY);"
        )
        row = (series, struct.pack("<2d", 0.1, 0), struct.pack("<d", 7), '{"delay_margin": 0.25}')
        store.execute("INSERT INTO records VALUES (?, ?, ?, ?, 0)", row)


def test_each_file_brings_its_model_and_its_delay(saved, rows, out):
    jd.run_sweep({"networks": saved, "methods": ["analyze", "rescale"]}, out)
    first, scaled, second, _ = rows(out)
    assert float(first["rho_ss"]) == pytest.approx(jd.analyze(RING, 0.04, leaders=[0], period=0.02).rho_ss)
    assert float(second["rho_ss"]) == pytest.approx(jd.analyze(RING, 0.1, leaders=[0]).rho_ss)
    assert (first["tau"], first["period"], first["leaders"], second["period"]) == ("0.04", "0.02", "0", "")
    assert "brings --leaders 0 --period 0.02 --tau 0.04" in first["note"]
    assert jd.analyze(jd.read_network(out / scaled["file"])).rho_ss == pytest.approx(float(scaled["rho_ss"]))
    with pytest.raises(jd.InputError, match="delays is missing, and ring:6 brings none"):
        jd.run_sweep({"networks": [saved, "ring:6"]}, out)


def test_a_setting_overrides_its_part_and_a_share_gets_a_note(saved, sweep, rows, out):
    sweep(networks=saved, leaders=[[]], period=0.01)
    for row in rows(out):
        assert float(row["rho_ss"]) == pytest.approx(jd.analyze(RING, "50%", period=0.01).rho_ss)
        assert "was designed for tau" in row["note"]


@pytest.mark.parametrize(
    ("method", "is_kept", "old_way"),
    [
        ({"verb": "rescale", "period": 0.05, "packet_loss": 0.3}, False, {"least_loss": 0.3}),
        ({"verb": "rescale", "period": 0.05, "headroom": 0.5}, False, None),
        ({"verb": "rescale", "period": 0.05, "total_headroom": 0.5}, False, None),
        ({"verb": "improve"}, False, None),
        ({"verb": "improve", "headroom": 0.0}, False, None),
        ({"verb": "rescale", "headroom": 0.5}, True, None),
        ({"verb": "rescale", "period": 0.05, "packet_loss": 0.0, "headroom": 0.0}, True, None),
        ({"verb": "analyze", "period": 0.05, "packet_loss": 0.3}, True, None),
    ],
)
def test_a_row_of_an_old_default_does_not_pass_for_a_new_one(sweep, out, method, is_kept, old_way):
    store_released_row(out, {"builtin": "ring:6", "seed": 0}, method)
    assert sweep(delays=0.1, methods=method, options={"dry_run": True}).new == (not is_kept)
    if old_way:
        assert sweep(delays=0.1, methods=method | old_way).new == 0


def test_a_row_that_left_out_the_saved_model_runs_again(saved, sweep, rows, out, tmp_path):
    file = InputFile.of("a.csv", tmp_path)
    store_released_row(out, file.identity, {"verb": "analyze"})
    assert sweep(networks=str(file.path), delays=0.1).new == 1
    assert sweep(networks={"source": str(file.path), "saved_model": False}, delays=0.1).new == 0
    assert rows(out)[0]["rho_ss"] == "7.0"
