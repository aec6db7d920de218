"""The client, as coroutines. It is `ordino.aio.Client`, and `ordino.Client` wraps it."""

import inspect
import secrets
from collections.abc import Awaitable, Callable, Iterable, Mapping
from datetime import UTC, datetime, timedelta
from typing import Any, Self, TypeVar, Unpack, overload

from . import _kv
from ._coordination import Lease, Lock, Queue
from ._deferred import check_has_run
from ._errors import (
    TRANSIENT,
    AbortedError,
    ConflictError,
    InvalidError,
    OutcomeUnknownError,
    WrongClusterError,
)
from ._execute import execute, ranges
from ._nesting import Nesting, note_commit
from ._node import Node
from ._nodes import Backoff, Nodes
from ._opening import Opening, OpeningWatcher
from ._options import BeginOptions, ScanOptions, begin_request
from ._signatures import spell_out_options
from ._transaction import Transaction
from ._values import (
    Condition,
    Data,
    Executed,
    Point,
    Range,
    Revision,
    all_to_bytes,
    split,
    to_bytes,
    value_of,
)
from ._watch import Watcher
from ._writes import Batch, HasId, Seconds, name_appends, to_json, written_key

T = TypeVar("T")
K = TypeVar("K", bound=Data)

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)


async def _run(body: Callable[[Transaction], object], txn: Transaction, nesting: Nesting) -> object:
    """Runs `body` once, and ends `txn`."""
    async with txn:
        try:
            with nesting:
                result = body(txn)
                result = await result if inspect.isawaitable(result) else result
            if result is not None:
                check_has_run(result, txn)
        except Exception:
            await txn._check_reads()
            raise
        return result


@spell_out_options
class Client:
    """A client of one cluster. It spreads transactions over the nodes, and avoids failed ones."""

    def __init__(self, nodes: Nodes) -> None:
        self._nodes = nodes

    @overload
    async def transact(
        self, body: Callable[[Transaction], Awaitable[T]], **options: Unpack[BeginOptions]
    ) -> T: ...

    @overload
    async def transact(
        self, body: Callable[[Transaction], T], **options: Unpack[BeginOptions]
    ) -> T: ...

    async def transact(
        self, body: Callable[[Transaction], object], **options: Unpack[BeginOptions]
    ) -> object:
        """Runs `body` in a transaction, commits it, and returns its result. It takes effect at most once.

        After a conflict or a node's failure, `body` is run again. So `body` should have no side
        effects outside the transaction. An exception from `body` rolls the transaction back. If
        this transaction conflicts with a transaction that `body` itself has committed, the error is
        `InvalidError`.
        """
        return (await self._transact(body, options))[0]

    @overload
    async def transact_with_point(
        self, body: Callable[[Transaction], Awaitable[T]], **options: Unpack[BeginOptions]
    ) -> tuple[T, Point]: ...

    @overload
    async def transact_with_point(
        self, body: Callable[[Transaction], T], **options: Unpack[BeginOptions]
    ) -> tuple[T, Point]: ...

    async def transact_with_point(
        self, body: Callable[[Transaction], object], **options: Unpack[BeginOptions]
    ) -> tuple[object, Point]:
        """Like `transact`, but also returns the commit, or the snapshot if nothing was written."""
        result, txn = await self._transact(body, options)
        if txn._point is None:
            raise InvalidError("the function rolled its transaction back, so there is no commit")
        return result, txn._point

    async def _transact(
        self, body: Callable[[Transaction], object], given: BeginOptions
    ) -> tuple[object, Transaction]:
        begin, backoff = begin_request(given), Backoff(self._nodes)
        begin.retry_key = secrets.randbits(64)
        node, nesting = self._nodes.in_turn()[0], Nesting(self._nodes.cluster)
        is_first_run = True
        while True:
            txn = Transaction(self._nodes, node, begin, backoff)
            txn._is_first_run, is_first_run = is_first_run, False
            try:
                result = await _run(body, txn, nesting)
                if not txn._may_be_stale:
                    return result, txn
            except Exception:
                # Use the transaction's own failure. `body` may have wrapped it, or raised an
                # unrelated exception.
                failure = txn._channel.failure
                if isinstance(failure, OutcomeUnknownError) or not (
                    isinstance(failure, TRANSIENT) or txn._may_be_stale
                ):
                    raise
            failure = txn._channel.failure
            begin.optimistic = begin.optimistic and isinstance(failure, ConflictError)
            if not isinstance(failure, TRANSIENT):
                # An optimistic transaction ended before its reads could be checked.
                continue
            if txn._channel.begun is not None:
                nesting.check(failure, txn._channel.begun.version)
            if isinstance(failure, WrongClusterError):
                await self._nodes.reconcile()
            await backoff.wait(failure)
            # After a conflict, stay on the same node, which counts the transaction's conflicts.
            if not isinstance(failure, AbortedError) or node.failed_at:
                node = self._nodes.in_turn()[0]

    async def get(self, key: Data, **options: Unpack[BeginOptions]) -> bytes | None:
        """The value of `key`, or `None` if it has none. The read is a transaction of its own."""
        return await self.transact(lambda txn: txn.get(key), **options)

    async def get_json(
        self, key: Data, default: Any = None, **options: Unpack[BeginOptions]
    ) -> Any:
        """Like `get`, for a value in JSON."""
        return await self.transact(lambda txn: txn.get_json(key, default), **options)

    async def put(
        self,
        key: Data,
        value: Data,
        *,
        ttl: Seconds | None = None,
        lease: HasId | int | None = None,
    ) -> Point:
        """Sets `key` to `value`, and returns the commit. `ttl` and `lease` are as in a transaction."""
        return (
            await self.transact_with_point(lambda txn: txn.put(key, value, ttl=ttl, lease=lease))
        )[1]

    async def put_json(
        self,
        key: Data,
        value: object,
        *,
        ttl: Seconds | None = None,
        lease: HasId | int | None = None,
    ) -> Point:
        """Like `put`, for a value in JSON."""
        return await self.put(key, to_json(value), ttl=ttl, lease=lease)

    async def delete(self, key: Data) -> Point:
        """Deletes `key` if it exists, and returns the commit."""
        return (await self.transact_with_point(lambda txn: txn.delete(key)))[1]

    async def scan(
        self, prefix: Data = b"", **options: Unpack[ScanOptions]
    ) -> list[tuple[bytes, bytes]]:
        """The keys that start with `prefix`, in order, with their values, from one snapshot."""
        return await self.transact(lambda txn: txn.scan(prefix, **options), read_only=True)

    async def scan_json(
        self, prefix: Data = b"", **options: Unpack[ScanOptions]
    ) -> list[tuple[bytes, Any]]:
        """Like `scan`, for values in JSON."""
        return await self.transact(lambda txn: txn.scan_json(prefix, **options), read_only=True)

    def begin(self, **options: Unpack[BeginOptions]) -> Opening[Transaction]:
        """Begins a transaction. It is not run again after a conflict: `transact` does that.

        Use the result with `async with`, or await it.
        """

        async def begin_on(node: Node, request: _kv.BeginRequest) -> Transaction:
            txn = Transaction(self._nodes, node, request, Backoff(self._nodes))
            await txn.snapshot()
            return txn

        async def begin() -> Transaction:
            request = begin_request(options)
            return await self._nodes.on_any(lambda node: begin_on(node, request))

        return Opening(begin())

    async def execute(
        self,
        *,
        conditions: Iterable[Condition] = (),
        reads: Iterable[Data] = (),
        writes: Mapping[K, Data | None] | None = None,
        idempotency_key: Data | None = None,
        batch: Batch | None = None,
        counts: Iterable[Range | Data] = (),
        key_scans: Iterable[Range | Data] = (),
    ) -> Executed:
        """A transaction in one round trip: reads, and then writes if every condition holds.

        In `writes`, `None` deletes. `batch` has further writes of any kind. `counts` and `key_scans`
        are prefixes or ranges to count and to list. It takes effect at most once. For a day by
        default, the same call with the same `idempotency_key` writes nothing, and gets the first
        answer.
        """
        request = _kv.ExecuteRequest(
            conditions=[condition._message for condition in conditions],
            reads=all_to_bytes(reads),
            writes=[
                _kv.Write(key=to_bytes(key), value=None if value is None else to_bytes(value))
                for key, value in (writes or {}).items()
            ],
            idempotency_key=to_bytes(idempotency_key or secrets.token_bytes(16)),
            is_key_generated=not idempotency_key,
            operations=batch._operations if batch else None,
            counts=ranges(counts),
            key_scans=ranges(key_scans),
        )
        if request.operations or request.counts or request.key_scans:
            # An older node then refuses the request, instead of ignoring those fields.
            request.conditions.add(knows_operations=True)
        executed = await execute(self._nodes, request)
        if executed.applied and batch:
            name_appends(batch._appends, executed.point.version)
        if executed.applied and not executed.repeated:
            keys = [write.key for write in request.writes]
            keys += filter(None, map(written_key, request.operations))
            note_commit(self._nodes.cluster, keys, executed.point.version, is_from_transact=True)
        return executed

    def watch(
        self,
        prefix: Data = b"",
        *,
        after: Point | int | None = None,
        progress: bool = False,
        previous: bool = False,
    ) -> OpeningWatcher:
        """Follows the commits to the keys that start with `prefix`, from now or from `after`.

        With `progress`, it also gives a change with no writes after each second with no commit.
        With `previous`, each change also has the values that its writes replaced.

        Use the result with `async for` or `async with`, or await it.
        """

        async def watch() -> Watcher:
            version, stamp = (None, None) if after is None else split(after)
            request = _kv.WatchRequest(
                prefix=to_bytes(prefix), after_version=version, stamp=stamp, previous=previous
            )
            watcher = Watcher(self._nodes, request, progress)
            await watcher._resume()
            return watcher

        return OpeningWatcher(watch())

    def lease(self, ttl: Seconds = 10) -> Lease:
        """A lease, to use with `async with`. It ends `ttl` seconds after this process dies."""
        return Lease(self._nodes, ttl)

    def lock(self, name: Data, *, ttl: Seconds = 10, timeout: Seconds | None = None) -> Lock:
        """A lock, to use with `async with`. It is free `ttl` seconds after its holder dies.

        If the lock is not free within `timeout` seconds, acquiring it raises `TimeoutError`.
        """
        return Lock(self._nodes, to_bytes(name), ttl, timeout)

    def queue(self, name: Data) -> Queue:
        """The queue that has this name."""
        return Queue(self._nodes, to_bytes(name))

    async def history(self, key: Data, *, limit: int | None = None) -> list[Revision]:
        """The retained values of `key`, newest first."""
        if limit is not None and not 0 < limit < 2**32:
            raise InvalidError("a limit is at least 1, and under 2**32")
        request = _kv.HistoryRequest(key=to_bytes(key), limit=limit)

        async def read(node: Node) -> list[Revision]:
            messages, revisions = node.stream("History", request), []
            while (message := await node.next(messages)) is not None:
                revisions.append(_revision(_kv.Revision.FromString(message)))
            return revisions

        return await self._nodes.on_any(read)

    async def version_at(self, time: datetime) -> Point:
        """The point that was the newest at `time`, to pass as `at`.

        Times are by the sequencer's clock, to the millisecond. A time with no zone is local.
        """
        return await self._nodes.point_at(max((time.astimezone(UTC) - _EPOCH) // _MILLISECOND, 0))

    async def resolve(self, transaction: str) -> Point | None:
        """Settles a transaction for good. Returns its commit, or `None` if it will have none."""
        return await self._nodes.resolve(transaction)

    async def close(self) -> None:
        """Closes the connections, or stops the embedded node. Open transactions roll back."""
        await self._nodes.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


def _revision(found: _kv.Revision) -> Revision:
    time = _EPOCH + found.time_ms * _MILLISECOND if found.HasField("time_ms") else None
    return Revision(version=found.version, time=time, value=value_of(found))
