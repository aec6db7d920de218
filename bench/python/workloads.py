"""The Python client beside `redis-py` and `psycopg`. `ordino-bench python` starts the servers, and runs this.

It prints one report in JSON for each workload and system.
"""

import json
import multiprocessing
import random
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Literal

import psycopg
import redis

import ordino

URL, NAMESPACE, NODES = sys.argv[1:4]
SECONDS = float(sys.argv[4])
KEYS = 10_000
CHAIN = 100
PROCESSES = 8
TRANSPORTS: dict[str, Literal["native", "grpcio"]] = {"ordino": "native", "ordino-grpcio": "grpcio"}

Step = Callable[[], object]
Worker = Callable[[], AbstractContextManager[Step]]


def link(number: int) -> bytes:
    """The name of a key. Its value is the name of the next key, padded to 100 bytes."""
    return b"%s/%05d" % (NAMESPACE.encode(), number % KEYS)


LINKS = {link(number): link(number + 1).ljust(100) for number in range(KEYS)}


def follow(get: Callable[[bytes], bytes | None], length: int) -> None:
    """Makes reads that each depend on the read before."""
    first = random.randrange(KEYS)
    key = link(first)
    for _ in range(length):
        key = (get(key) or b"").rstrip()
    if key != link(first + length):
        raise AssertionError("a read gave a wrong value")


def repeat(step: Step) -> tuple[list[float], float]:
    """Warms up. Then returns the seconds that each step took, and the processor time of all."""
    for seconds in SECONDS / 5, SECONDS:
        times, processor, last = [], time.process_time(), time.perf_counter()
        end = last + seconds
        while last < end:
            step()
            times.append(-last + (last := time.perf_counter()))
    return times, time.process_time() - processor


def run_worker(worker: Worker) -> tuple[list[float], float]:
    with worker() as step:
        return repeat(step)


def report(workload: str, system: str, results: list[tuple[list[float], float]]) -> None:
    times = [seconds for each, _ in results for seconds in each]
    figures = {
        "per_second": sum(len(each) / sum(each) for each, _ in results),
        "p50_us": 1e6 * statistics.median(times),
        "p99_us": 1e6 * sorted(times)[len(times) * 99 // 100],
        "clients_cpu_us": 1e6 * sum(processor for _, processor in results) / len(times),
    }
    print(json.dumps({"workload": workload, "system": system, "abort_rate": 0} | figures))


def measure_reads(get_directly: Callable[[bytes], bytes | None]) -> None:
    with ordino.open(URL, namespace=NAMESPACE) as db:
        db.execute(writes=LINKS)
        chain = partial(db.transact, lambda txn: follow(txn.get, CHAIN))
        report("python-reads", "ordino", [repeat(chain)])
    report("python-reads", "direct", [repeat(partial(follow, get_directly, CHAIN))])
    for system, transport in TRANSPORTS.items():
        with ordino.connect(NODES, transport=transport) as db:
            db.transact(lambda txn: txn.get_many(LINKS))
            db.transact(lambda txn: txn.get_many(LINKS))
            one = partial(db.transact, lambda txn: follow(txn.get, 1))
            report("python-get", system, [repeat(one)])
    report("python-get", "direct", [repeat(partial(follow, get_directly, 1))])


@contextmanager
def transfers_on_ordino(
    transport: Literal["native", "grpcio"], *, optimistic: bool = False
) -> Iterator[Step]:
    def transfer(txn: ordino.Transaction) -> None:
        keys = [f"account/{number}" for number in random.sample(range(KEYS), 2)]
        for key, balance, change in zip(keys, txn.get_many(keys), (-1, 1), strict=True):
            txn.put(key, str(int(balance or b"") + change))

    with ordino.connect(NODES, transport=transport) as db:
        yield partial(
            partial(db.transact, optimistic=True) if optimistic else db.transact, transfer
        )


@contextmanager
def transfers_on_postgres() -> Iterator[Step]:
    def transfer() -> None:
        keys = random.sample(range(KEYS), 2)
        while True:
            try:
                select = "SELECT id, balance FROM accounts WHERE id IN (%s, %s)"
                balances: dict[int, int] = dict(db.execute(select, keys).fetchall())
                for key, change in zip(keys, (-1, 1), strict=True):
                    update = "UPDATE accounts SET balance = %s WHERE id = %s"
                    db.execute(update, (balances[key] + change, key))
                return db.commit()
            except (psycopg.errors.SerializationFailure, psycopg.errors.DeadlockDetected):
                db.rollback()

    with psycopg.connect(URL, options=f"-c search_path={NAMESPACE}", prepare_threshold=0) as db:
        db.isolation_level = psycopg.IsolationLevel.SERIALIZABLE
        yield transfer


def measure_transfers(postgres: psycopg.Connection) -> None:
    def in_processes(system: str, worker: Worker) -> None:
        with multiprocessing.get_context("spawn").Pool(PROCESSES) as pool:
            # Wait until every process has started, so that they all run together.
            pool.map(time.sleep, [3] * PROCESSES, chunksize=1)
            report("python-transfer", system, pool.map(run_worker, [worker] * PROCESSES, 1))

    with ordino.connect(NODES) as db:
        db.execute(writes={f"account/{number}": "0" for number in range(KEYS)})
        for system, transport in TRANSPORTS.items():
            in_processes(system, partial(transfers_on_ordino, transport))
        in_processes("ordino-optimistic", partial(transfers_on_ordino, "native", optimistic=True))
        totals = [sum(balance for _, balance in db.scan_json("account/"))]
    postgres.execute("CREATE TABLE accounts (id int PRIMARY KEY, balance int) WITH (fillfactor=80)")
    postgres.execute("INSERT INTO accounts SELECT generate_series(0, %s::int), 0", [KEYS - 1])
    postgres.execute("ANALYZE accounts")
    in_processes("direct", transfers_on_postgres)
    totals += postgres.execute("SELECT sum(balance) FROM accounts").fetchall()[0]
    if totals != [0, 0]:
        raise AssertionError(f"the balances add up to {totals}")


def main() -> None:
    if URL.startswith("redis"):
        with redis.Redis.from_url(URL) as peer:
            peer.mset(LINKS)
            measure_reads(peer.get)
            peer.delete(*LINKS)
        return
    # The tables are in the cluster's schema, which is dropped after the run.
    with psycopg.connect(URL, options=f"-c search_path={NAMESPACE}", autocommit=True) as postgres:
        postgres.execute("CREATE TABLE links (key bytea PRIMARY KEY, value bytea)")
        rows = list(LINKS), list(LINKS.values())
        postgres.execute("INSERT INTO links SELECT * FROM unnest(%b::bytea[], %b::bytea[])", rows)
        cursor, select = postgres.cursor(binary=True), "SELECT value FROM links WHERE key = %s"
        measure_reads(lambda key: cursor.execute(select, [key], prepare=True).fetchall()[0][0])
        measure_transfers(postgres)


if __name__ == "__main__":
    main()
