"""Nothing that a command reads or has computed is lost, whatever the paths, the pipes and the signals."""

import ctypes
import gc
import os
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest

import jaxdelay as jd
from jaxdelay.cli.commands import design
from jaxdelay.signals import heeding_interrupts

RING = "source,target\n" + "".join(f"{i},{(i + 1) % 10}\n" for i in range(10))
RESCALE = ("rescale", "in.csv", "--tau", "50%")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in.csv").write_text(RING)


@pytest.mark.parametrize(
    "command",
    [
        "analyze in.csv --tau 0 --link-table ./in.csv",
        "analyze soft.csv --tau 0 --node-table here/in.csv",
        "analyze in.csv --tau 0 --node-table hard.csv",
        "analyze karate --tau 0 --node-table new.csv --link-table here/here/new.csv",
        "compare karate in.csv --plot soft.png",
        "simulate karate --tau 0 --initial in.csv --plot soft.png",
        "grow karate --tau 0 -k 1 --candidates in.csv -o soft.csv",
        "reweight karate --tau 0 --upper hard.csv -o in.csv",
    ],
)
def test_nothing_lands_on_an_input_or_on_another_output(cli, command):
    for name, target in (("soft.csv", "in.csv"), ("soft.png", "in.csv"), ("here", ".")):
        Path(name).symlink_to(target)
    os.link("in.csv", "hard.csv")
    code, out, err = cli(*command.split())
    assert (code, out, Path("in.csv").read_text(), Path("new.csv").exists()) == (2, "", RING, False)
    assert "is the same file as" in err


def test_a_design_outlives_closed_pipes_and_may_replace_its_own_start(cli, monkeypatch):
    reading, writing = os.pipe()
    os.close(reading)
    with suppress(BrokenPipeError), os.fdopen(writing, "w", buffering=1) as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        patch.setattr(sys, "stderr", pipe)
        code = cli(*RESCALE, "--json", "-o", "in.csv")[0]
    assert code == 0
    assert jd.read_network("in.csv").weights == pytest.approx(jd.rescale(jd.read_network("ring:10"), "50%").scale)


def press():
    signal.raise_signal(signal.SIGINT)


def swallowed():
    with suppress(KeyboardInterrupt):
        press()


def disguised():
    try:
        press()
    except KeyboardInterrupt:
        raise ImportError("initialisation failed") from None


def in_the_collector():
    gc.callbacks.append(lambda *_: gc.callbacks.pop() and press())
    gc.collect(0)
    for _ in range(3000):
        time.sleep(0.01)
    pytest.exit("the interrupt was lost")


@pytest.mark.parametrize("interrupt", [press, swallowed, disguised, in_the_collector])
def test_an_interrupt_exits_130_and_writes_nothing(cli, monkeypatch, interrupt):
    monkeypatch.setattr(design, "draw", lambda *_: interrupt())  # by then the network is written, as a draft
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        result = cli(*RESCALE, "-o", "out.csv", "--plot", "out.png")
    finally:
        signal.signal(signal.SIGINT, previous)
    assert (result[:2], [path.name for path in Path().iterdir()]) == ((130, ""), ["in.csv"])


@pytest.mark.skipif(sys.platform != "linux", reason="only there can a thread wait for a signal")
def test_an_interrupt_counts_though_a_library_takes_the_signal_and_forgets_it():
    def library():
        ctypes.CDLL(None).signal(signal.SIGINT, deaf)
        for _ in range(20):
            time.sleep(0.011)
            os.kill(os.getpid(), signal.SIGINT)

    deaf, previous = ctypes.CDLL(None).getpid, signal.getsignal(signal.SIGINT)
    try:
        with pytest.raises(KeyboardInterrupt):
            heeding_interrupts(library)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert heeding_interrupts(lambda: 7) == 7
