"""Refuses a function whose work had not been done when it returned.

Calling a generator function, or an async function, runs none of its body. Committing after that would
report success for a transaction that did nothing.
"""

import inspect
from collections.abc import AsyncIterator, Iterator
from typing import Any


def check_has_run(result: object, txn: object, *, was_used: bool) -> None:
    """`result` is what the function returned. `was_used` says whether it had called `txn` at all.

    A function may return a generator over values that it has read.
    """
    if inspect.iscoroutine(result):
        result.close()
        raise TypeError("the function returned a coroutine that it had not awaited")
    # `contextlib.contextmanager` keeps its generator there.
    lazy = result.__dict__.get("gen") if type(result).__module__ == "contextlib" else result
    if not (isinstance(lazy, Iterator | AsyncIterator) or inspect.isawaitable(lazy)):
        return
    frame = getattr(lazy, "gi_frame", None) or getattr(lazy, "ag_frame", None)
    variables = [] if frame is None else frame.f_locals.values()
    if not was_used or any(_holds(value, txn) for value in variables):
        raise TypeError(
            f"the function returned {type(result).__name__!r}, whose work has not run; "
            "a transaction's function must do its work before it returns, without `yield`"
        )


def _holds(value: Any, txn: object) -> bool:
    """Whether `value` is the transaction, or a method, a wrapper or the arguments that have it."""
    if inspect.ismethod(value):
        value = value.__self__
    parts = value if isinstance(value, tuple) else getattr(value, "__dict__", {}).values()
    return value is txn or any(part is txn for part in parts)
