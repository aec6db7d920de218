"""The client for asyncio. Its calls are those of `ordino`, and so are its errors and values.

>>> async with await ordino.aio.connect("127.0.0.1:7400") as client:
...     print(await client.transact(lambda txn: txn.get("greeting")))
"""

from collections.abc import Iterable
from typing import Unpack

from ._client import Client
from ._coordination import Lease, Lock, Queue
from ._nodes import Nodes
from ._options import ClientOptions
from ._transaction import Transaction
from ._transport.asyncio import AsyncioRuntime
from ._watch import Watcher

__all__ = ["Client", "Lease", "Lock", "Queue", "Transaction", "Watcher", "connect"]


async def connect(addresses: str | Iterable[str], **options: Unpack[ClientOptions]) -> Client:
    """Takes the `HOST:PORT` of each node, and fails unless one of them answers."""
    return Client(await Nodes.connect(AsyncioRuntime(), addresses, options))
