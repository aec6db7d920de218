"""Notices a transaction whose own body commits to a key that it depends on.

Such a transaction conflicts with itself. Running it again would repeat the inner commit each time,
and never succeed.
"""

from collections.abc import Collection
from contextvars import ContextVar

from ._errors import ConflictError, Error, InvalidError
from ._node import Cluster

_ENCLOSING: ContextVar[tuple["Nesting", ...]] = ContextVar("ordino_enclosing", default=())


class Nesting:
    """Watches the runs of the body of one `transact`."""

    def __init__(self, client: Cluster) -> None:
        self._client = client
        self._is_running = False
        self._was_warned = False
        self._inner_writes: dict[bytes, tuple[int, bool]] = {}
        """The keys that commits inside the body wrote.

        Each key maps to the commit's version, and to whether the same client's `transact` or
        `execute` made the commit.
        """

    def __enter__(self) -> None:
        """Starts a run of the body."""
        self._inner_writes, self._is_running = {}, True
        self._token = _ENCLOSING.set((*_ENCLOSING.get(), self))

    def __exit__(self, *_: object) -> None:
        # A task that the body started keeps its context, and may go on for long.
        self._is_running = False
        _ENCLOSING.reset(self._token)

    def check(self, failure: Error, snapshot: int) -> None:
        """Fails if the last run, which read `snapshot`, lost to a commit of its own body.

        An explicit `commit`, or a commit through another client, may be a deliberate conflict, as
        in a test. So such a conflict is allowed once.
        """
        if not isinstance(failure, ConflictError) or failure.key not in self._inner_writes:
            return
        version, is_plain_nesting = self._inner_writes[failure.key]
        if version <= snapshot:
            # A begin is sent with the first read, so the inner commit may have come before it.
            return
        if is_plain_nesting or self._was_warned:
            raise InvalidError(
                f"a transaction nested in this one has committed a write to {failure.key!r}, which "
                "this one depends on, so this one can never commit; make that write through the "
                "outer transaction"
            ) from failure
        self._was_warned = True


def has_inner_commit() -> bool:
    """Whether the body of an enclosing `transact` has made a commit of its own."""
    return any(outer._inner_writes for outer in _ENCLOSING.get())


def note_commit(
    client: Cluster, keys: Collection[bytes], version: int, *, is_from_transact: bool
) -> None:
    """Records a commit in every enclosing `transact`.

    `is_from_transact` says whether `transact` or `execute` made the commit.
    """
    for outer in _ENCLOSING.get():
        if outer._is_running and outer._client.name == client.name:
            is_plain_nesting = is_from_transact and outer._client is client
            outer._inner_writes.update(dict.fromkeys(keys, (version, is_plain_nesting)))
