"""Calls through `grpcio`, on the running event loop."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import grpc

from .._credentials import Target
from .._errors import CutOffError, Error, from_status
from . import CHANNEL_OPTIONS, cluster_in, grpc_credentials, headers, path_of


def _error(address: str, error: grpc.aio.AioRpcError | asyncio.CancelledError) -> Error:
    if isinstance(error, grpc.aio.AioRpcError):
        trailers: Any = error.trailing_metadata()
        details = dict(list(trailers or ())).get("grpc-status-details-bin")
        return from_status(address, error.code().name, error.details(), details)
    # gRPC raises this too when it is only the call that was cancelled, as by a close.
    task = asyncio.current_task()
    if task is None or task.cancelling():
        raise error
    return CutOffError(f"{address}: the call was cancelled")


class _Stream:
    cached = None

    def __init__(self, address: str, call: Any) -> None:
        self._address = address
        self._call = call

    async def next(self) -> bytes | None:
        try:
            message = await self._call.read()
        except (grpc.aio.AioRpcError, asyncio.CancelledError) as error:
            raise _error(self._address, error) from None
        return message if isinstance(message, bytes) else None

    async def cluster(self) -> str | None:
        return cluster_in(await self._call.initial_metadata())

    def cancel(self) -> None:
        self._call.cancel()


class _Duplex(_Stream):
    def __init__(self, address: str, call: Any, reopen: Callable[[], _Stream]) -> None:
        """`reopen` makes the same call with one empty request."""
        super().__init__(address, call)
        self._reopen = reopen
        self._has_answered = False
        self._writing: asyncio.Task[None] | None = None

    def send_now(self, message: bytes) -> bool:
        async def write() -> None:
            # The next read reports the failure.
            with suppress(Error):
                await self._write(message)

        try:
            loop = asyncio.get_running_loop()
        except RuntimeError:
            return False
        self._writing = loop.create_task(write())
        return True

    async def send(self, message: bytes) -> None:
        writing, self._writing = self._writing, None
        if writing is not None and not writing.done():
            await asyncio.wait([writing])
        await self._write(message)

    async def _write(self, message: bytes) -> None:
        try:
            with suppress(asyncio.InvalidStateError):
                await self._call.write(message)
        except grpc.aio.AioRpcError as error:
            if error.code() == grpc.StatusCode.INTERNAL and not self._has_answered:
                # If a node refuses a call during a write, gRPC loses the reason. So ask again.
                await self._reopen().next()
            raise _error(self._address, error) from None
        except asyncio.CancelledError as error:
            raise _error(self._address, error) from None

    async def next(self) -> bytes | None:
        message = await super().next()
        self._has_answered = True
        return message


class GrpcConnection:
    def __init__(self, target: Target) -> None:
        self._address = target.address
        self._target = target
        tls = grpc_credentials(target)
        self._channel: Any = (
            grpc.aio.insecure_channel(target.address, CHANNEL_OPTIONS)
            if tls is None
            else grpc.aio.secure_channel(target.address, tls, CHANNEL_OPTIONS)
        )

    def stream(self, method: str, request: bytes, cluster: str | None) -> _Stream:
        call = self._channel.unary_stream(path_of(method))
        return _Stream(self._address, call(request, metadata=headers(self._target, cluster)))

    def duplex(self, method: str, cluster: str | None) -> _Duplex:
        call = self._channel.stream_stream(path_of(method))(metadata=headers(self._target, cluster))
        return _Duplex(self._address, call, lambda: self.stream(method, b"", cluster))

    async def close(self) -> None:
        await self._channel.close(None)
