"""Increments KEY 1,000 times and prints each new count, for `tests/system/exactly_once.rs`.

python increments.py blocking|asyncio KEY NODE...
"""

import asyncio
import sys
from concurrent.futures import ThreadPoolExecutor

import ordino

kind, key, *nodes = sys.argv[1:]


def blocking():
    def increment(txn):
        txn.put_json(key, count := txn.get_json(key, 0) + 1)
        return count

    with ordino.connect(nodes) as client, ThreadPoolExecutor(4) as threads:
        return list(threads.map(lambda _: client.transact(increment), range(1000)))


async def with_asyncio():
    async def increment(txn):
        txn.put_json(key, count := await txn.get_json(key, 0) + 1)
        return count

    async def worker():
        return [await client.transact(increment) for _ in range(250)]

    async with await ordino.aio.connect(nodes) as client:
        counts = await asyncio.gather(*(worker() for _ in range(4)))
    return [count for some in counts for count in some]


print("counts:", *(blocking() if kind == "blocking" else asyncio.run(with_asyncio())))
