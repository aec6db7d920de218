"""Transactions on an Ordino cluster. For asyncio, see `ordino.aio`.

>>> with ordino.connect(["127.0.0.1:7400", "127.0.0.1:7401"]) as client:
...     client.transact(lambda txn: txn.put("greeting", txn.get("greeting") or "hello"))
"""

from . import aio
from ._blocking import Client, Transaction, Watcher, connect
from ._errors import (
    AbortedError,
    ConflictError,
    CorruptError,
    DeniedError,
    Error,
    InvalidError,
    MisconfiguredError,
    OutcomeUnknownError,
    OutOfRangeError,
    OverloadedError,
    ReadOnlyError,
    UnavailableError,
)
from ._values import Change, Condition, Executed, Point, Revision, absent, equals, exists

__all__ = [
    "AbortedError",
    "Change",
    "Client",
    "Condition",
    "ConflictError",
    "CorruptError",
    "DeniedError",
    "Error",
    "Executed",
    "InvalidError",
    "MisconfiguredError",
    "OutOfRangeError",
    "OutcomeUnknownError",
    "OverloadedError",
    "Point",
    "ReadOnlyError",
    "Revision",
    "Transaction",
    "UnavailableError",
    "Watcher",
    "absent",
    "aio",
    "connect",
    "equals",
    "exists",
]
