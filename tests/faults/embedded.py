"""Trades on an embedded node until it is killed, and prints each acknowledged entry of the ledger."""

import contextlib
import random
import sys
import time

import ordino

store, ordering = sys.argv[1:]


def trade(txn):
    amount = random.randrange(-3, 3)
    txn.get("tool/stock", mode="peek")
    txn.add("tool/stock", amount, floor=0)
    return txn.append("tool/trades/", str(amount))


outages = ordino.UnavailableError, ordino.OverloadedError, ordino.OutcomeUnknownError
db = None
while True:
    with contextlib.suppress(ordino.BoundError, ordino.AbortedError, *outages):
        db = db or ordino.open(store, ordering=ordering)
        print(f"acknowledged {db.transact(trade).key.decode()}.", flush=True)
    time.sleep(random.uniform(0, 0.04))
