"""Refuses a function whose work had not been done when it returned.

Calling a generator function, or an async function, runs none of its body. Committing after that would
report success for a transaction that did nothing.
"""

import gc
import inspect
from collections.abc import Iterable
from itertools import islice, starmap
from types import AsyncGeneratorType, FunctionType, GeneratorType, ModuleType

LAZY = (GeneratorType, AsyncGeneratorType, map, filter, starmap)
"""The types that run code only when they are iterated over."""
SEARCH_LIMIT = 500
"""The most objects that the search for the transaction looks at."""


def check_has_run(result: object, txn: object) -> None:
    """Checks the function's `result`. A lazy result is allowed if it does not refer to `txn`."""
    if inspect.iscoroutine(result):
        result.close()
        raise TypeError("the function returned a coroutine that it had not awaited")
    # `contextlib.contextmanager` keeps its generator there.
    lazy = getattr(result, "gen", None) if type(result).__module__ == "contextlib" else result
    if isinstance(lazy, LAZY) and _leads_to(lazy, txn):
        raise TypeError(
            f"the function returned {type(result).__name__!r}, whose work has not run; "
            "a transaction's function must do its work before it returns, without `yield`"
        )


def _leads_to(start: object, txn: object) -> bool:
    found = [start]
    for value in islice(found, SEARCH_LIMIT):
        if value is txn:
            return True
        found.extend(islice(_parts(value), SEARCH_LIMIT // 10))
    return False


def _parts(value: object) -> Iterable[object]:
    """The objects that code could reach through `value`. Lists count as data, and are skipped."""
    if isinstance(value, GeneratorType | AsyncGeneratorType):
        frame = value.gi_frame if isinstance(value, GeneratorType) else value.ag_frame
        return [] if frame is None else list(frame.f_locals.values())
    if isinstance(value, FunctionType):
        return [*(value.__closure__ or ()), *(value.__defaults__ or ())]
    return [] if isinstance(value, type | ModuleType | list) else gc.get_referents(value)
