"""Makes `help()` and `inspect.signature` show each option as a parameter.

The options are declared once, in a `TypedDict`. Type checkers understand that, but `help()` would
show only `**options`.
"""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar, get_args

from ._options import DEFAULTS

F = TypeVar("F", bound=Callable[..., Any])


def spell_out_options(target: F) -> F:
    """Decorates a function, or all the methods of a class."""
    for function in vars(target).values() if inspect.isclass(target) else [target]:
        if inspect.isfunction(function) and "options" in function.__annotations__:
            signature = inspect.signature(function)
            *plain, options = signature.parameters.values()
            [declared] = get_args(options.annotation)
            keywords = (
                inspect.Parameter(
                    name, options.KEYWORD_ONLY, default=DEFAULTS.get(name), annotation=kind
                )
                for name, kind in declared.__annotations__.items()
            )
            vars(function)["__signature__"] = signature.replace(parameters=[*plain, *keywords])
    return target
