"""Runs the solver in a child process, which is killed if it overruns."""

import logging
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import IO, Any, TypeVar, cast

log = logging.getLogger(__name__)

JOBS_PER_PROCESS = 50  # a new process gives back whatever native libraries have leaked
START_WITHIN_S = 120.0
_Result = TypeVar("_Result")


class SolverError(Exception):
    """The job raised an error, or its process died or ran out of time."""


class SolverProcess:
    """Runs one job at a time in a child process. A child is started in advance, as imports take seconds."""

    def __init__(self, warm_up: Callable[[], object]) -> None:
        """Each process runs `warm_up` first. It and all jobs are functions that the child can import by name."""
        self._warm_up = warm_up
        self._child: _Child | None = None
        self._closed = False
        self._lock = threading.Lock()
        self._thread = ThreadPoolExecutor(1, "solver")
        self._thread.submit(self._ready_child)

    @property
    def pid(self) -> int | None:
        child = self._child
        return child.process.pid if child else None

    def submit(self, deadline_s: float, job: Callable[..., _Result], *arguments: object) -> Future[_Result]:
        """The future fails with `SolverError`. Time spent starting a process is not counted."""
        future = self._thread.submit(lambda: cast(_Result, self._ready_child().run(deadline_s, job, arguments)))
        self._thread.submit(self._ready_child)
        return future

    def close(self) -> None:
        with self._lock:
            self._closed = True
            if self._child:
                self._child.kill()
        self._thread.shutdown(cancel_futures=True)
        if self._child:
            self._child.close()

    def _ready_child(self) -> "_Child":
        if self._child and self._child.process.poll() is None and self._child.jobs <= JOBS_PER_PROCESS:
            return self._child
        if self._child:
            self._child.close()
        with self._lock:
            if self._closed:
                raise SolverError("the daemon is stopping")
            try:
                child = self._child = _Child()
            except OSError as error:
                raise SolverError(f"the solver's process could not start: {error}") from None
        child.run(START_WITHIN_S, self._warm_up, ())
        return child


class _Child:
    def __init__(self) -> None:
        self.jobs = 0
        self._folder = tempfile.TemporaryDirectory(prefix="pumphouse-solver-", ignore_cleanup_errors=True)
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", "controller.service.solver.worker", self._folder.name],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, "TMPDIR": self._folder.name, "PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            start_new_session=True,  # so that its own children can be killed with it, and Ctrl-C reaches only us
        )
        self._jobs, self._answers = cast(IO[bytes], self.process.stdin), cast(IO[bytes], self.process.stdout)

    def run(self, deadline_s: float, job: Callable[..., object], arguments: tuple[object, ...]) -> Any:
        self.jobs += 1
        with self._killed_after(deadline_s) as overran:
            try:
                pickle.dump((job, arguments), self._jobs)
                self._jobs.flush()
                result, failure = pickle.load(self._answers)
            except (EOFError, OSError, pickle.UnpicklingError):
                self.kill()
                status = self.process.wait()
                if overran.is_set():
                    raise SolverError(f"the solver gave no answer in {deadline_s:.0f} s, and was stopped") from None
                raise SolverError(f"the solver's process died with status {status}") from None
        if failure:
            summary, traceback = failure
            log.error("The solver failed:\n%s", traceback)
            raise SolverError(summary)
        return result

    @contextmanager
    def _killed_after(self, deadline_s: float) -> Iterator[threading.Event]:
        def expire() -> None:
            overran.set()
            self.kill()

        overran, timer = threading.Event(), threading.Timer(deadline_s, expire)
        timer.daemon = True
        timer.start()
        try:
            yield overran
        finally:
            timer.cancel()

    def kill(self) -> None:
        if hasattr(os, "killpg"):
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self.process.pid, signal.SIGKILL)
        self.process.kill()

    def close(self) -> None:
        self.kill()
        with suppress(OSError), self.process:  # closes the pipes, and waits
            pass
        self._folder.cleanup()
