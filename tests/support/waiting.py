"""Waiting for a condition, with a deadline that a loaded machine still meets."""

import time


def wait_for(condition, what, timeout_s=90.0):
    """Returns the condition's first true value. `what` is text, or a function that gives it, for the failure."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {timeout_s:g} s for {what() if callable(what) else what}")
        time.sleep(0.02)
    return value
