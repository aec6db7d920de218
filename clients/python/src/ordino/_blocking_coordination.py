"""Leases, locks and queues for the blocking client."""

from typing import Self

from . import _coordination
from ._transport.blocking import run
from ._values import Job
from ._writes import HasId, Seconds


class Lease:
    """A time to live that many keys share. When it ends, one commit deletes them all.

    As a context manager, it starts, keeps itself alive from a thread, and is revoked on exit. If
    this process dies, it ends `ttl` after its last renewal.
    """

    def __init__(self, inner: _coordination.Lease) -> None:
        self._inner = inner

    @property
    def id(self) -> int:
        """Names the lease on any node. Another process can pass it to `put` as `lease`."""
        return self._inner.id

    @property
    def has_ended(self) -> bool:
        """Whether it was revoked, or was found to have run out. It can end before this says so."""
        return self._inner.has_ended

    def start(self) -> None:
        """Starts the lease and its renewals. The context manager calls this."""
        run(self._inner.start())

    def revoke(self) -> None:
        """Ends the lease, and deletes its keys. The context manager calls this."""
        run(self._inner.revoke())

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(
        self, kind: type[BaseException] | None, raised: BaseException | None, *_: object
    ) -> None:
        run(self._inner.__aexit__(kind, raised))


class Lock:
    """A lock across transactions and processes. Callers get it in the order in which they asked.

    As a context manager, it is acquired and released. A holder that is paused or cut off loses the
    lock without knowing, so make each transaction that the lock protects `require` it.
    """

    def __init__(self, inner: _coordination.Lock) -> None:
        self._inner = inner
        self.name = inner.name
        self.lease = Lease(inner.lease)
        """The lease on which the lock is held. Keys that are put on it end with the lock."""

    @property
    def fence(self) -> int:
        """The fencing version. It is higher for each later holder of the lock."""
        return self._inner.fence

    def acquire(self) -> None:
        """Waits for the lock. Raises `TimeoutError` if the timeout passes first."""
        run(self._inner.acquire())

    def release(self) -> None:
        """Releases the lock, if it has been acquired."""
        run(self._inner.release())

    def __enter__(self) -> Self:
        self.acquire()
        return self

    def __exit__(
        self, kind: type[BaseException] | None, raised: BaseException | None, *_: object
    ) -> None:
        run(self._inner.__aexit__(kind, raised))


class Queue:
    """A queue of jobs. It needs no creating, and an empty queue takes no space.

    Add jobs with a transaction's `push`. Finish each claimed job with `acknowledge`, in the
    transaction that does its work.
    """

    def __init__(self, inner: _coordination.Queue) -> None:
        self._inner = inner
        self.name = inner.name

    def claim(
        self,
        timeout: Seconds | None = None,
        *,
        ttl: Seconds | None = None,
        lease: HasId | int | None = None,
    ) -> Job | None:
        """Claims one of the oldest free jobs. Returns `None` if none is free within `timeout`.

        The claim lasts for `ttl` seconds, 30 by default, or as long as `lease` does. A job that is
        not acknowledged by then is free again.
        """
        return run(self._inner.claim(timeout, ttl=ttl, lease=lease))
