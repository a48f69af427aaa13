"""Holds BLAS to one thread during a call, as the command line does for its whole process."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

from threadpoolctl import threadpool_limits

_Parameters = ParamSpec("_Parameters")
_Result = TypeVar("_Result")


def on_one_thread(function: Callable[_Parameters, _Result]) -> Callable[_Parameters, _Result]:
    """The matrices are small, so more threads only waste time. They also round differently, which changes plans."""

    @wraps(function)
    def wrapper(*args: _Parameters.args, **kwargs: _Parameters.kwargs) -> _Result:
        with threadpool_limits(1, "blas"):
            return function(*args, **kwargs)

    return wrapper
