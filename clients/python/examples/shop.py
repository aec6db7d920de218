"""A shop that uses the patterns of docs/recipes.md together.

    python shop.py 127.0.0.1:7400 [MORE NODES]

Customers race for limited stock. Packers ship the orders from a queue, and one of them dies
with a job in hand. An elected relay sends the receipts. At the end, the books must balance.
"""

import json
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial

import ordino

PRODUCTS = {"teapot": (30, 3), "cup": (9, 4), "kettle": (100, 1)}
"""The price and the opening stock of each product."""
CUSTOMERS = [f"customer{number}@example.com" for number in range(12)]
ORDERS_A_MINUTE = 2


def key(*parts: object) -> bytes:
    return ordino.pack(("shop", *parts))


def open_shop(txn: ordino.Transaction) -> None:
    txn.delete_range(key())
    for product, (price, stock) in PRODUCTS.items():
        txn.put_json(key("price", product), price)
        txn.put(key("by price", price, product), "")
        txn.add(key("stock", product), stock)


def sign_up(txn: ordino.Transaction, email: str) -> bool:
    """An address can be used once, however it is capitalised."""
    if txn.get(key("email", email.lower())) is not None:
        return False
    txn.put(key("email", email.lower()), email)
    return True


def catalogue(db: ordino.Client) -> Iterator[str]:
    """The products, cheapest first, two to a page."""
    cursor = None
    while True:
        with db.begin(read_only=True) as txn:
            page = txn.page(key("by price"), limit=2, cursor=cursor)
        yield from (ordino.unpack(entry.key)[-1] for entry in page.entries)
        if (cursor := page.cursor) is None:
            return


def give_coupon(txn: ordino.Transaction, email: str, seconds: float) -> bool:
    """Holds the shop's one coupon for a customer, who must order within `seconds` to use it."""
    if txn.get(key("coupon")) is not None:
        return False
    txn.put(key("coupon"), email, ttl=seconds)
    return True


def place_order(txn: ordino.Transaction, email: str, product: str) -> None:
    """Raises `BoundError` at the commit if the product is sold out, or the customer is too fast."""
    price = txn.get_json(key("price", product))
    if txn.get_string(key("coupon")) == email:
        txn.delete(key("coupon"))
        price -= 5
    txn.add(key("recent orders", email), 1, ceiling=ORDERS_A_MINUTE, ttl=60)
    txn.add(key("stock", product), -1, floor=0)
    txn.add(key("takings"), price)
    txn.push("shop/packing", json.dumps({"email": email, "product": product, "price": price}))


def order(db: ordino.Client, email: str, product: str) -> bool:
    try:
        db.transact(partial(place_order, email=email, product=product))
    except ordino.BoundError:
        return False
    return True


def ship(txn: ordino.Transaction, job: ordino.Job) -> None:
    txn.acknowledge(job)
    txn.add(key("shipped"), 1)
    txn.append(key("outbox"), job.value)


def pack_orders(db: ordino.Client) -> None:
    while job := db.queue("shop/packing").claim(timeout=0):
        with suppress(ordino.ExpiredError):
            db.transact(partial(ship, job=job))


def relay_receipts(db: ordino.Client, mailbox: dict[bytes, int]) -> None:
    """The mailbox stands for a mail service that drops a message whose id it has seen."""
    with db.lock("shop/relay") as lock:
        while messages := db.transact(lambda txn: txn.scan(key("outbox"), limit=3)):
            sent = ordino.Batch()
            sent.require(lock)
            for message_id, receipt in messages:
                mailbox[message_id] = json.loads(receipt)["price"]
                sent.delete(message_id)
            db.execute(batch=sent)


def take_orders(db: ordino.Client, threads: ThreadPoolExecutor) -> None:
    addresses = CUSTOMERS + [email.upper() for email in CUSTOMERS]
    new = sum(threads.map(lambda email: db.transact(partial(sign_up, email=email)), addresses))
    print(f"{new} customers signed up, and can buy: {', '.join(catalogue(db))}")

    hasty, slow = CUSTOMERS[:2]
    with db.watch(key("coupon")) as coupon:
        db.transact(partial(give_coupon, email=slow, seconds=0.2))
        next(change for change in coupon if None in change.writes.values())
    db.transact(partial(give_coupon, email=hasty, seconds=600))
    print(f"one customer got {sum(order(db, hasty, 'cup') for _ in range(3))} of 3 orders in")

    wishes = [list(PRODUCTS)[number % len(PRODUCTS)] for number in range(len(CUSTOMERS) - 1)]
    placed = sum(threads.map(partial(order, db), CUSTOMERS[1:], wishes))
    print(f"the others got {placed} of {len(wishes)} orders in before the stock ran out")


def fulfil_orders(db: ordino.Client, threads: ThreadPoolExecutor) -> None:
    # This packer's lease ends before it has acknowledged its job, so the job goes to another.
    with db.lease() as life:
        db.queue("shop/packing").claim(timeout=0, lease=life)
    list(threads.map(pack_orders, [db] * 3))

    mailbox: dict[bytes, int] = {}
    list(threads.map(partial(relay_receipts, mailbox=mailbox), [db] * 2))
    with db.begin(read_only=True) as txn:
        shipped, takings = txn.get_json(key("shipped")), txn.get_json(key("takings"))
    print(f"{shipped} orders were shipped for {takings}", end=", ")
    print(f"and {len(mailbox)} receipts add up to {sum(mailbox.values())}")


def main() -> None:
    with ordino.connect(sys.argv[1:] or "127.0.0.1:7400") as db, ThreadPoolExecutor(8) as threads:
        db.transact(open_shop)
        take_orders(db, threads)
        fulfil_orders(db, threads)


if __name__ == "__main__":
    main()
