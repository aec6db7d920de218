"""The blocking client. It runs each coroutine of the asyncio client to completion."""

import inspect
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping
from datetime import datetime
from typing import Any, Self, TypeVar, Unpack

from . import _client, _kv, _transaction, _watch
from ._blocking_coordination import Lease, Lock, Queue
from ._embedded import NodeOptions, open_node
from ._nodes import Nodes
from ._options import BeginOptions, ClientOptions, Mode, RangeOptions, ScanOptions
from ._signatures import spell_out_options
from ._transport.blocking import BlockingRuntime, run
from ._values import Change, Condition, Data, Entry, Executed, Page, Point, Range, Revision
from ._writes import Appended, Batch, HasId, Seconds, Writes, to_json

T = TypeVar("T")
K = TypeVar("K", bound=Data)


@spell_out_options
class Transaction(Writes):
    """Reads one snapshot and its own writes.

    As a context manager, it commits unless the block raises, in which case it rolls back. If a call
    to the node fails, the transaction ends. The node checks a write against the limits when it
    receives the write, which is usually at the commit.
    """

    def __init__(self, inner: _transaction.Transaction) -> None:
        self._inner, self._channel = inner, inner._channel

    def id(self) -> str:
        """The transaction's id, for `Client.resolve`."""
        return run(self._inner.id())

    def snapshot(self) -> Point:
        """The point of the log that it reads."""
        return run(self._inner.snapshot())

    def get(self, key: Data, *, mode: Mode = None) -> bytes | None:
        """The value of `key`, or `None` if it has none."""
        if mode is None and (found := self._channel.cached(key)) is not False:
            return found
        return run(self._inner.get_many([key], mode=mode))[0]

    def get_string(self, key: Data, *, mode: Mode = None) -> str | None:
        """Like `get`, for a value that is UTF-8."""
        return run(self._inner.get_string(key, mode=mode))

    def get_json(self, key: Data, default: Any = None, *, mode: Mode = None) -> Any:
        """Like `get`, for a value in JSON."""
        return run(self._inner.get_json(key, default, mode=mode))

    def get_entry(self, key: Data, *, mode: Mode = None) -> Entry | None:
        """Like `get`, with the version that last wrote the key."""
        return run(self._inner.get_entry(key, mode=mode))

    def get_many(self, keys: Iterable[Data], *, mode: Mode = None) -> list[bytes | None]:
        """The values of `keys`, in order, in one round trip unless they are many or large."""
        return run(self._inner.get_many(keys, mode=mode))

    def scan(self, prefix: Data = b"", **options: Unpack[ScanOptions]) -> list[tuple[bytes, bytes]]:
        """The keys that start with `prefix`, in order, with their values.

        If this transaction is serializable and writes, then another transaction's commit to the
        range is a conflict.
        """
        return run(self._inner.scan(prefix, **options))

    def scan_json(
        self, prefix: Data = b"", **options: Unpack[ScanOptions]
    ) -> list[tuple[bytes, Any]]:
        """Like `scan`, for values in JSON."""
        return run(self._inner.scan_json(prefix, **options))

    def scan_pages(
        self, prefix: Data = b"", **options: Unpack[ScanOptions]
    ) -> Iterator[list[tuple[bytes, bytes]]]:
        """Like `scan`, in pages of about 1 MiB at most."""
        pages = self._inner.scan_pages(prefix, **options)

        async def next_page() -> list[tuple[bytes, bytes]] | None:
            return await anext(pages, None)

        while (page := run(next_page())) is not None:
            yield page

    def scan_keys(self, prefix: Data = b"", **options: Unpack[ScanOptions]) -> list[bytes]:
        """Like `scan`, but returns only the keys."""
        return run(self._inner.scan_keys(prefix, **options))

    def page(self, prefix: Data = b"", **options: Unpack[ScanOptions]) -> Page:
        """Like `scan`, with the version of each key, and a cursor for the next page."""
        return run(self._inner.page(prefix, **options))

    def count(self, prefix: Data = b"", **options: Unpack[ScanOptions]) -> int:
        """The number of keys that `scan` would find. It conflicts as that scan would."""
        return run(self._inner.count(prefix, **options))

    def delete_range(self, prefix: Data = b"", **options: Unpack[RangeOptions]) -> int:
        """Deletes the keys that start with `prefix`, and returns how many there were.

        Another transaction's write to the range is a conflict. The deletes count towards the limit
        on writes.
        """
        return run(self._inner.delete_range(prefix, **options))

    def _write(self, key: bytes, value: bytes | None) -> None:
        self._inner._write(key, value)

    def _operate(self, operation: _kv.Operation, appended: Appended | None = None) -> None:
        self._inner._operate(operation, appended)

    def release_reads(self) -> None:
        """What has been read so far, and not written, is no longer a cause of conflict."""
        self._inner.release_reads()

    def commit(self) -> Point:
        """Applies every write, durably, or none. If the answer is lost, it finds out which.

        Returns where the commit is in the log, or the snapshot if nothing was written.
        """
        return run(self._inner.commit())

    def rollback(self) -> None:
        """Discards its writes. It does nothing if the transaction has ended."""
        self._inner.rollback()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, raised: type[BaseException] | None, *_: object) -> None:
        run(self._inner.__aexit__(raised))


class Watcher:
    """Iterates over commits, in order, each once. If its node fails, it resumes on another."""

    def __init__(self, inner: _watch.Watcher) -> None:
        self._inner = inner

    @property
    def cursor(self) -> Point:
        """Every commit up to here has been given out. Pass it as `after` to resume."""
        return self._inner.cursor

    def close(self) -> None:
        """Ends the iteration, even one that another thread is waiting in."""
        self._inner.close()

    def next(self, timeout: Seconds | None = None) -> Change | None:
        """The next change, or `None` if none comes within `timeout`. Nothing is lost either way."""
        return run(self._inner.next(timeout))

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Change:
        try:
            return run(self._inner.__anext__())
        except StopAsyncIteration:
            raise StopIteration from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _as_coroutine(
    body: Callable[[Transaction], T],
) -> Callable[[_transaction.Transaction], Awaitable[T]]:
    async def attempt(txn: _transaction.Transaction) -> T:
        result = body(Transaction(txn))
        if inspect.iscoroutine(result):
            result.close()
            raise TypeError("an async function needs the client of ordino.aio")
        return result

    return attempt


@spell_out_options
class Client:
    """A client of one cluster. It spreads transactions over the nodes, and avoids those that fail.

    Threads may share a client. After a fork, a client of remote nodes connects again by itself.
    """

    def __init__(self, inner: _client.Client) -> None:
        self._inner = inner

    def transact(self, body: Callable[[Transaction], T], **options: Unpack[BeginOptions]) -> T:
        """Runs `body` in a transaction, commits it, and returns its result. It takes effect at most once.

        After a conflict or a node's failure, `body` is run again. So `body` should have no side
        effects outside the transaction. An exception from `body` rolls the transaction back. If
        this transaction conflicts with a transaction that `body` itself has committed, the error is
        `InvalidError`.
        """
        return run(self._inner.transact(_as_coroutine(body), **options))

    def transact_with_point(
        self, body: Callable[[Transaction], T], **options: Unpack[BeginOptions]
    ) -> tuple[T, Point]:
        """Like `transact`, but also returns the commit, or the snapshot if nothing was written."""
        return run(self._inner.transact_with_point(_as_coroutine(body), **options))

    def get(self, key: Data, **options: Unpack[BeginOptions]) -> bytes | None:
        """The value of `key`, or `None` if it has none. The read is a transaction of its own."""
        return self.transact(lambda txn: txn.get(key), **options)

    def get_json(self, key: Data, default: Any = None, **options: Unpack[BeginOptions]) -> Any:
        """Like `get`, for a value in JSON."""
        return self.transact(lambda txn: txn.get_json(key, default), **options)

    def put(
        self,
        key: Data,
        value: Data,
        *,
        ttl: Seconds | None = None,
        lease: HasId | int | None = None,
    ) -> Point:
        """Sets `key` to `value`, and returns the commit. `ttl` and `lease` are as in a transaction."""
        return (self.transact_with_point(lambda txn: txn.put(key, value, ttl=ttl, lease=lease)))[1]

    def put_json(
        self,
        key: Data,
        value: object,
        *,
        ttl: Seconds | None = None,
        lease: HasId | int | None = None,
    ) -> Point:
        """Like `put`, for a value in JSON."""
        return self.put(key, to_json(value), ttl=ttl, lease=lease)

    def delete(self, key: Data) -> Point:
        """Deletes `key` if it exists, and returns the commit."""
        return (self.transact_with_point(lambda txn: txn.delete(key)))[1]

    def scan(self, prefix: Data = b"", **options: Unpack[ScanOptions]) -> list[tuple[bytes, bytes]]:
        """The keys that start with `prefix`, in order, with their values, from one snapshot."""
        return self.transact(lambda txn: txn.scan(prefix, **options), read_only=True)

    def scan_json(
        self, prefix: Data = b"", **options: Unpack[ScanOptions]
    ) -> list[tuple[bytes, Any]]:
        """Like `scan`, for values in JSON."""
        return self.transact(lambda txn: txn.scan_json(prefix, **options), read_only=True)

    def begin(self, **options: Unpack[BeginOptions]) -> Transaction:
        """Begins a transaction. It is not run again after a conflict: `transact` does that."""
        return Transaction(run(self._inner.begin(**options)))

    def execute(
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
        return run(
            self._inner.execute(
                conditions=conditions,
                reads=reads,
                writes=writes,
                idempotency_key=idempotency_key,
                batch=batch,
                counts=counts,
                key_scans=key_scans,
            )
        )

    def watch(
        self,
        prefix: Data = b"",
        *,
        after: Point | int | None = None,
        progress: bool = False,
        previous: bool = False,
    ) -> Watcher:
        """Follows the commits to the keys that start with `prefix`, from now or from `after`.

        With `progress`, it also gives a change with no writes after each second with no commit.
        With `previous`, each change also has the values that its writes replaced.
        """
        return Watcher(
            run(self._inner.watch(prefix, after=after, progress=progress, previous=previous))
        )

    def lease(self, ttl: Seconds = 10) -> Lease:
        """A lease, to use with `with`. It ends `ttl` seconds after this process dies."""
        return Lease(self._inner.lease(ttl))

    def lock(self, name: Data, *, ttl: Seconds = 10, timeout: Seconds | None = None) -> Lock:
        """A lock, to use with `with`. It is free `ttl` seconds after its holder dies.

        If the lock is not free within `timeout` seconds, acquiring it raises `TimeoutError`.
        """
        return Lock(self._inner.lock(name, ttl=ttl, timeout=timeout))

    def queue(self, name: Data) -> Queue:
        """The queue that has this name."""
        return Queue(self._inner.queue(name))

    def history(self, key: Data, *, limit: int | None = None) -> list[Revision]:
        """The retained values of `key`, newest first."""
        return run(self._inner.history(key, limit=limit))

    def version_at(self, time: datetime) -> Point:
        """The point that was the newest at `time`, to pass as `at`.

        Times are by the sequencer's clock, to the millisecond. A time with no zone is local.
        """
        return run(self._inner.version_at(time))

    def resolve(self, transaction: str) -> Point | None:
        """Settles a transaction for good. Returns its commit, or `None` if it will have none."""
        return run(self._inner.resolve(transaction))

    def close(self) -> None:
        """Closes the connections, or stops the embedded node. Open transactions roll back."""
        run(self._inner.close())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


@spell_out_options
def connect(addresses: str | Iterable[str], **options: Unpack[ClientOptions]) -> Client:
    """Takes the `HOST:PORT` of each node, and fails unless one of them answers."""
    return Client(_client.Client(run(Nodes.connect(BlockingRuntime(), addresses, options))))


@spell_out_options
def open(url: str, **options: Unpack[NodeOptions]) -> Client:
    """Starts a node inside this process, on the store at `url`. It needs the package `ordino-native`.

    The node joins the store's cluster, and reads cached keys from this process's memory. On Redis or
    Postgres, it commits through a sequencer unless `ordering` is "lock".
    """
    return Client(_client.Client(run(open_node(BlockingRuntime(), url, options))))
