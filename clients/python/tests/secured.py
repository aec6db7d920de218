"""Tests both clients on a node that needs a token and a certificate, for `tests/system/tls.rs`."""

import asyncio
import sys
from pathlib import Path

import pytest

import ordino

address, token, ca, cert, key, transport = sys.argv[1:]
options = {"token": token, "ca": ca, "client_cert": Path(cert), "client_key": Path(key).read_text()}
options["transport"] = transport

with ordino.connect(address, **options) as db:
    with db.watch("app/") as watcher:
        db.transact(lambda txn: txn.put("app/k", "1"))
        assert next(iter(watcher)).writes == {b"app/k": b"1"}
    assert db.execute(reads=["app/k"]).values == [b"1"]
    with pytest.raises(ordino.DeniedError, match="no grant to write"):
        db.transact(lambda txn: txn.put("other", "1"))

for changed, error in [
    ({"token": None}, ordino.DeniedError),
    ({"token": "wrong"}, ordino.DeniedError),
    ({"token": "two words"}, ordino.InvalidError),
    ({"client_cert": None, "client_key": None}, ordino.UnavailableError),
    ({"client_key": None}, ordino.InvalidError),
    ({"ca": cert}, ordino.UnavailableError),
    ({"ca": "no such file"}, ordino.InvalidError),
    ({"ca": b"not PEM"}, ordino.InvalidError),
]:
    with pytest.raises(error):
        ordino.connect(address, **options | changed)
with pytest.raises(ordino.InvalidError, match="has no TLS"):
    ordino.connect(f"http://{address}", **options)


async def main():
    async with await ordino.aio.connect(f"https://{address}", **options) as db:
        assert await db.transact(lambda txn: txn.get("app/k")) == b"1"
        assert (await db.execute(reads=["app/k"])).values == [b"1"]
        assert len(await db.history("app/k")) == 1
        with pytest.raises(ordino.DeniedError):
            await db.history("other")


asyncio.run(main())
print("passed")
