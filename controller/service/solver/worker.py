"""The solver's process: pickled jobs come on standard input, and their results leave on standard output."""

import os
import pickle
import queue
import shutil
import signal
import sys
import threading
import traceback
from collections.abc import Callable
from typing import IO, Any

from controller.errors import InputError

_NICENESS = 5  # commands come before plans


def _receive(source: IO[bytes], jobs: "queue.SimpleQueue[tuple[Callable[..., Any], Any]]", folder: str) -> None:
    """Reads jobs. When the daemon ends the pipe closes, and this process exits, even during a solve."""
    try:
        while True:
            jobs.put(pickle.load(source))
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        if hasattr(os, "killpg"):
            os.killpg(os.getpid(), signal.SIGKILL)
        os._exit(1)


def main(folder: str) -> None:
    source, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # Solvers write to these as they please, which would corrupt the pipe or a JSON log.
    nowhere = os.open(os.devnull, os.O_RDWR)
    for stream in (0, 1, 2):
        os.dup2(nowhere, stream)
    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    jobs: queue.SimpleQueue[tuple[Callable[..., Any], Any]] = queue.SimpleQueue()
    threading.Thread(target=_receive, args=(source, jobs, folder), daemon=True).start()
    while True:
        job, arguments = jobs.get()
        try:
            answer = pickle.dumps((job(*arguments), None))
        except Exception as error:
            summary = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
            answer = pickle.dumps((None, (summary, traceback.format_exc())))
        answers.write(answer)
        answers.flush()


if __name__ == "__main__":
    main(sys.argv[1])
