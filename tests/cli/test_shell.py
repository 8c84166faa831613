"""The command among others in a shell."""

import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform == "win32", reason="no signals")]
COMMAND = [sys.executable, "-m", "jaxcrm", "factors", "--no-cache"]
# Tests that run in the background ignore Ctrl-C, and so would their children.
SCRIPT = """
import os, signal, sys
signal.signal(signal.SIGINT, signal.SIG_DFL)
os.execv(sys.argv[1], sys.argv[1:])
"""
HEEDING = [sys.executable, "-c", SCRIPT]


def test_files_are_written_though_the_reader_of_the_pipe_has_gone(tmp_path):
    pd.DataFrame(np.random.default_rng(0).normal(size=(20, 3))).to_csv(path := tmp_path / "in.csv")
    command = [*COMMAND, path, "--out", tmp_path / "out"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as child:
        child.stdout.close()
    assert child.returncode == -signal.SIGPIPE
    assert len(pd.read_csv(tmp_path / "out" / "usage.csv")) == 20


@pytest.mark.parametrize("seconds", [0.5, 1.0, 4.0])
def test_ctrl_c_kills_it_during_the_imports_and_after(seconds):
    """It waits on its standard input for ever."""
    with subprocess.Popen([*HEEDING, *COMMAND, "-"], stdin=subprocess.PIPE) as child:
        time.sleep(seconds)
        child.send_signal(signal.SIGINT)
        assert child.wait(20) == -signal.SIGINT
