"""A bank: threads move money between accounts, and an audit never finds a cent missing.

python bank.py 127.0.0.1:7400 [MORE NODES]
"""

import random
import sys
from concurrent.futures import ThreadPoolExecutor

import ordino

ACCOUNTS = [f"python-bank/{number}" for number in range(10)]
OPENING_BALANCE = 100


class OverdrawnError(Exception):
    pass


def open_accounts(txn: ordino.Transaction) -> None:
    for account in ACCOUNTS:
        txn.put_json(account, OPENING_BALANCE)


def total(txn: ordino.Transaction) -> int:
    return sum(int(balance) for _, balance in txn.scan("python-bank/"))


def transfer(client: ordino.Client, source: str, target: str, amount: int) -> bool:
    def move(txn: ordino.Transaction) -> None:
        txn.put_json(target, txn.get_json(target) + amount)
        balance = txn.get_json(source)
        if balance < amount:
            raise OverdrawnError(source)  # This undoes the credit too.
        txn.put_json(source, balance - amount)

    try:
        client.transact(move)
    except OverdrawnError:
        return False
    return True


def main() -> None:
    with ordino.connect(sys.argv[1:] or "127.0.0.1:7400") as client:
        client.transact(open_accounts)

        def teller(_: int) -> bool:
            source, target = random.sample(ACCOUNTS, 2)
            moved = transfer(client, source, target, random.randint(1, 50))
            assert client.transact(total, read_only=True) == len(ACCOUNTS) * OPENING_BALANCE
            return moved

        with ThreadPoolExecutor(4) as tellers:
            made = sum(tellers.map(teller, range(100)))
        print(f"{made} of 100 transfers were made; the total is {client.transact(total)}")


if __name__ == "__main__":
    main()
