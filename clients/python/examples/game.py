"""The game from Fernandes's thesis, in which no two players may stand side by side.

Two players step towards each other at once. Each sees room, and they write different squares, so
snapshot isolation lets both through. Serializability stops one.

    python game.py 127.0.0.1:7400 [MORE NODES]
"""

import asyncio
import sys
from itertools import product
from typing import Literal

import ordino


def square(x: int, y: int) -> str:
    return f"python-game/{x},{y}"


async def set_up(txn: ordino.aio.Transaction) -> None:
    for key, _ in await txn.scan("python-game/"):
        txn.delete(key)
    txn.put(square(1, 2), "P1")
    txn.put(square(4, 2), "P2")


async def step(txn: ordino.aio.Transaction, player: str, x: int, to_x: int) -> None:
    around = [square(*at) for at in product(range(to_x - 1, to_x + 2), range(1, 4))]
    if all(found in (None, player.encode()) for found in await txn.get_many(around)):
        txn.delete(square(x, 2))
        txn.put(square(to_x, 2), player)


async def play(client: ordino.aio.Client, isolation: Literal["serializable", "snapshot"]) -> None:
    await client.transact(set_up)
    first, second = [await client.begin(isolation=isolation) for _ in range(2)]
    await asyncio.gather(step(first, "P1", 1, 2), step(second, "P2", 4, 3))
    await first.commit()
    try:
        await second.commit()
    except ordino.ConflictError as conflict:
        print(f"P2 is stopped: {conflict}")
    row = await client.transact(lambda txn: txn.get_many(square(x, 2) for x in range(1, 5)))
    print(f"{isolation}:", *((found or b"..").decode() for found in row))


async def main() -> None:
    async with await ordino.aio.connect(sys.argv[1:] or "127.0.0.1:7400") as client:
        await play(client, "snapshot")
        await play(client, "serializable")


if __name__ == "__main__":
    asyncio.run(main())
