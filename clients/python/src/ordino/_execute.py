"""A whole transaction in one round trip, sent again under one idempotency key until answered."""

from collections.abc import Iterable

from . import _kv
from ._errors import (
    AbortedError,
    CutOffError,
    Error,
    OutcomeUnknownError,
    OutOfRangeError,
    TimeUpError,
    UnavailableError,
)
from ._node import END_OF_TIME, Node
from ._nodes import ANSWER_TIME, Backoff, Nodes
from ._options import key_range
from ._values import Data, Executed, Point, Range, value_of


def ranges(given: Iterable[Range | Data]) -> list[_kv.Range]:
    """Each is a `Range`, or a prefix."""
    if isinstance(given, str | bytes):
        raise TypeError("give a list of prefixes or ranges, not one prefix")
    listed = (it if isinstance(it, Range) else Range(prefix=it) for it in given)
    return [
        key_range(it.prefix, {"start": it.start, "end": it.end, "limit": it.limit}) for it in listed
    ]


async def execute(nodes: Nodes, request: _kv.ExecuteRequest) -> Executed:
    in_doubt, known_version = False, nodes.known_version
    backoff = Backoff(nodes)

    async def send(node: Node) -> _kv.ExecuteResponse:
        nonlocal in_doubt
        if (wait_ms := backoff.sequencer_wait_ms()) is not None:
            request.sequencer_wait_ms = wait_ms
        try:
            give_up_at = backoff.give_up_at() + ANSWER_TIME
            return await node.call("Execute", request, _kv.ExecuteResponse, give_up_at)
        except (CutOffError, OutcomeUnknownError) as error:
            in_doubt = bool(request.writes or request.operations)
            if isinstance(error, TimeUpError):
                raise
            # The idempotency key makes this request safe to repeat, even if it was applied.
            raise UnavailableError(str(error)) from None

    async def attempt() -> _kv.ExecuteResponse:
        nonlocal known_version
        if known_version is None:
            known_version = (await nodes.point_at(END_OF_TIME, backoff.give_up_at())).version
        request.known_version = known_version
        try:
            return await nodes.on_any(send)
        except OutOfRangeError as error:
            if in_doubt:
                raise
            # `known_version` is too old. Replacing it is safe while no earlier attempt can have
            # been applied.
            known_version = None
            raise AbortedError(str(error)) from None

    try:
        while True:
            try:
                answer = await attempt()
                break
            except Error as error:
                await backoff.wait(error)
    except Error as error:
        if not in_doubt:
            raise
        raise OutcomeUnknownError(f"the request may have been applied: {error}") from error
    # The version of a repeated answer may be older than the history.
    nodes.known_version = known_version if answer.repeated else answer.version
    return _executed(answer)


def _executed(answer: _kv.ExecuteResponse) -> Executed:
    return Executed(
        applied=answer.applied,
        point=Point(answer.version, answer.stamp),
        values=[value_of(found) for found in answer.values],
        failed_conditions=list(answer.failed_conditions),
        repeated=answer.repeated,
        versions=[found.version for found in answer.values],
        counts=list(answer.counts),
        keys=[list(found.keys) for found in answer.key_scans],
    )
