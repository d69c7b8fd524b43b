"""Real signals, sent to this process at the moments that used to lose a fit."""

import gc
import os
import signal
import subprocess
import sys
import time

import pytest
from helpers import random_lfr

import lfrzoo as lz
from lfrzoo.cli import main
from lfrzoo.cli._commands import zoo

pytestmark = pytest.mark.skipif(os.name != "posix", reason="POSIX signals")


@pytest.fixture
def command(monkeypatch, tmp_path):
    """Runs a function in the place of a command, with the signals as a terminal leaves them."""
    monkeypatch.chdir(tmp_path)
    numbers = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
    before = {number: signal.signal(number, stray) for number in numbers}

    def run(function):
        monkeypatch.setattr(zoo, "run", lambda _: function())
        return main(["zoo"])

    yield run
    for number, handler in before.items():
        assert signal.signal(number, handler) in (stray, signal.SIG_IGN)


def stray(*_):
    pytest.fail("the command left this signal to its caller")


def work():
    for _ in range(3000):
        time.sleep(0.01)


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_a_signal_stops_the_work_and_more_of_them_wait_for_the_save(command, name):
    number = getattr(signal, name)

    def fit():
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(number)
        signal.raise_signal(signal.SIGINT)
        signal.raise_signal(number)
        lz.save(random_lfr(), "best.json")
        return 130

    assert command(fit) == 128 + number
    assert lz.load("best.json").nx == random_lfr().nx


def test_a_signal_during_the_save_waits_for_it(command, monkeypatch, capsys):
    monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(signal.SIGTERM))
    assert command(lambda: lz.save(random_lfr(), "best.json") or work()) == 143
    assert capsys.readouterr().err == "lfrzoo: interrupted; best.json is saved\n"
    assert os.listdir() == ["best.json"]


def test_an_import_does_not_swallow_ctrl_c(command, tmp_path, monkeypatch, capsys):
    source = "import signal\ntry:\n    signal.raise_signal(2)\nexcept BaseException:\n    pass\n"
    (tmp_path / "greedy.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    assert command(lambda: __import__("greedy") and work()) == 130
    assert capsys.readouterr().err == "lfrzoo: interrupted\n"


def test_the_garbage_collector_does_not_swallow_ctrl_c(command, capsys):
    def hook(*_):
        gc.callbacks.remove(hook)
        signal.raise_signal(signal.SIGINT)

    def collect():
        gc.callbacks.append(hook)
        gc.collect(0)
        work()

    assert command(collect) == 130
    assert capsys.readouterr().err == "lfrzoo: interrupted\n"


def test_nohup_is_obeyed(command):
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    assert command(lambda: signal.raise_signal(signal.SIGHUP)) == 0


def test_a_warning_to_a_closed_terminal_loses_nothing(command, monkeypatch):
    class Closed:
        def write(self, _):
            raise OSError(5, "Input/output error")

    monkeypatch.setattr(sys, "stderr", Closed())
    assert command(lambda: lz._errors.warn("late") or lz.save(random_lfr(), "best.json")) == 0
    assert os.listdir() == ["best.json"]


def test_ctrl_c_before_the_command_is_loaded_gives_no_traceback():
    program = """
import signal, sys
from lfrzoo.__main__ import run
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.addaudithook(lambda event, _: event == "import" and signal.raise_signal(signal.SIGINT))
run()
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True)
    assert (done.returncode, done.stderr) == (-signal.SIGINT, b"")
