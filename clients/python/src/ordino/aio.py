"""The client for asyncio. Its calls are those of `ordino`, and so are its errors and values.

>>> async with ordino.aio.connect("127.0.0.1:7400") as client:
...     print(await client.transact(lambda txn: txn.get("greeting")))
"""

from collections.abc import Awaitable, Iterable
from typing import Unpack

from ._client import Client
from ._coordination import Lease, Lock, Queue
from ._embedded import NodeOptions, open_node
from ._nodes import Nodes
from ._opening import Opening
from ._options import ClientOptions
from ._signatures import spell_out_options
from ._transaction import Transaction
from ._transport.asyncio import AsyncioRuntime
from ._watch import Watcher

__all__ = ["Client", "Lease", "Lock", "Queue", "Transaction", "Watcher", "connect"]


@spell_out_options
def connect(addresses: str | Iterable[str], **options: Unpack[ClientOptions]) -> Opening[Client]:
    """Takes the `HOST:PORT` of each node, and fails unless one of them answers."""
    return Opening(_client_of(Nodes.connect(AsyncioRuntime(), addresses, options)))


@spell_out_options
def open(url: str, **options: Unpack[NodeOptions]) -> Opening[Client]:
    """Starts a node inside this process, on the store at `url`. It needs the package `ordino-native`.

    The node joins the store's cluster, and reads cached keys from this process's memory. On Redis or
    Postgres, it commits through a sequencer unless `ordering` is "lock".
    """
    return Opening(_client_of(open_node(AsyncioRuntime(), url, options)))


async def _client_of(nodes: Awaitable[Nodes]) -> Client:
    return Client(await nodes)
