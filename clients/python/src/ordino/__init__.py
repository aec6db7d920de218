"""Transactions on an Ordino cluster. For asyncio, see `ordino.aio`.

>>> with ordino.connect(["127.0.0.1:7400", "127.0.0.1:7401"]) as client:
...     client.transact(lambda txn: txn.put("greeting", txn.get("greeting") or "hello"))
"""

from . import aio
from ._blocking import Client, Transaction, Watcher, connect
from ._blocking import open as open
from ._blocking_coordination import Lease, Lock, Queue
from ._errors import (
    AbortedError,
    BoundError,
    ConflictError,
    CorruptError,
    DeniedError,
    Error,
    ExpiredError,
    InvalidError,
    MisconfiguredError,
    NeedsUpgradeError,
    OutcomeUnknownError,
    OutOfRangeError,
    OverloadedError,
    ReadOnlyError,
    UnavailableError,
)
from ._tuples import pack, pack_range, unpack
from ._values import (
    Change,
    Condition,
    Entry,
    Executed,
    Fence,
    Job,
    Page,
    Point,
    Range,
    Revision,
    absent,
    equals,
    exists,
    has_version,
)
from ._writes import Appended, Batch

# `open` is left out, so that `from ordino import *` does not hide the built-in function.
__all__ = [
    "AbortedError",
    "Appended",
    "Batch",
    "BoundError",
    "Change",
    "Client",
    "Condition",
    "ConflictError",
    "CorruptError",
    "DeniedError",
    "Entry",
    "Error",
    "Executed",
    "ExpiredError",
    "Fence",
    "InvalidError",
    "Job",
    "Lease",
    "Lock",
    "MisconfiguredError",
    "NeedsUpgradeError",
    "OutOfRangeError",
    "OutcomeUnknownError",
    "OverloadedError",
    "Page",
    "Point",
    "Queue",
    "Range",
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
    "has_version",
    "pack",
    "pack_range",
    "unpack",
]
