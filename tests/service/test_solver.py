import os
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

import pytest

from controller.service.solver import process as solver_module
from controller.service.solver.process import SolverError, SolverProcess
from tests.support.processes import children, is_running
from tests.support.waiting import wait_for

SLEEPER = [sys.executable, "-c", "import time; time.sleep(120)"]


@pytest.fixture
def solver():
    with closing(SolverProcess(os.getpid)) as solver:
        yield solver


@pytest.mark.parametrize(
    ("job", "deadline_s", "words"),
    [
        ((time.sleep, 120), 0.3, "no answer"),
        ((os._exit, 7), 60, "died"),
        ((int, "many"), 60, "ValueError: invalid literal"),
    ],
)
def test_a_job_that_hangs_dies_or_raises_fails_alone(solver, job, deadline_s, words):
    with pytest.raises(SolverError, match=words):
        solver.submit(deadline_s, *job).result()
    assert solver.submit(60, pow, 2, 5).result() == 32


def test_what_a_job_prints_does_not_reach_the_pipe(solver):
    assert solver.submit(60, os.write, 1, b"Running HiGHS\n").result() == 14


def test_the_process_is_renewed_and_leaves_no_files(solver, monkeypatch):
    monkeypatch.setattr(solver_module, "JOBS_PER_PROCESS", 2)
    left = Path(solver.submit(60, tempfile.mkdtemp).result())
    first, second, third = (solver.submit(60, os.getpid).result() for _ in range(3))
    assert first != second == third
    assert not is_running(first)
    assert not left.exists()


def test_closing_ends_a_job_and_its_own_children(solver):
    pid = solver.submit(60, os.getpid).result()
    future = solver.submit(120, subprocess.call, SLEEPER)
    (grandchild,) = wait_for(lambda: children(pid), "the job to start")
    solver.close()
    assert isinstance(future.exception(), SolverError)
    wait_for(lambda: not is_running(grandchild), "the grandchild to end")


def test_a_busy_process_does_not_outlive_a_killed_daemon():
    program = (
        "import os, time; from controller.service.solver.process import SolverProcess\n"
        "solver = SolverProcess(os.getpid)\n"
        "print(solver.submit(60, os.getpid).result(), flush=True); solver.submit(120, time.sleep, 120).result()"
    )
    with subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE) as daemon:
        pid = int(daemon.stdout.readline())
        daemon.kill()
    wait_for(lambda: not is_running(pid), "the solver to end")
