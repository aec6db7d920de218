"""gRPC calls on the running event loop."""

import asyncio
from contextlib import suppress
from typing import Any

import grpc

from .._credentials import Target
from .._errors import CutOffError, Error, from_status
from . import CHANNEL_OPTIONS, SERVICE


def _error(address: str, error: grpc.aio.AioRpcError | asyncio.CancelledError) -> Error:
    if isinstance(error, grpc.aio.AioRpcError):
        trailers: Any = error.trailing_metadata()
        return from_status(address, error.code(), error.details(), list(trailers or ()))
    # gRPC raises this too when it is only the call that was cancelled, as by a close.
    task = asyncio.current_task()
    if task is None or task.cancelling():
        raise error
    return CutOffError(f"{address}: the call was cancelled")


class _Stream:
    def __init__(self, address: str, call: Any) -> None:
        self._address = address
        self._call = call

    async def send(self, message: bytes) -> None:
        try:
            with suppress(asyncio.InvalidStateError):
                await self._call.write(message)
        except (grpc.aio.AioRpcError, asyncio.CancelledError) as error:
            raise _error(self._address, error) from None

    async def next(self) -> bytes | None:
        try:
            message = await self._call.read()
        except (grpc.aio.AioRpcError, asyncio.CancelledError) as error:
            raise _error(self._address, error) from None
        return message if isinstance(message, bytes) else None

    def cancel(self) -> None:
        self._call.cancel()


class _Connection:
    def __init__(self, target: Target) -> None:
        self._address = target.address
        self._metadata = target.metadata
        self._channel: Any = (
            grpc.aio.insecure_channel(target.address, CHANNEL_OPTIONS)
            if target.tls is None
            else grpc.aio.secure_channel(target.address, target.tls, CHANNEL_OPTIONS)
        )

    async def call(self, method: str, request: bytes) -> bytes:
        try:
            reply: bytes = await self._channel.unary_unary(SERVICE + method)(
                request, metadata=self._metadata
            )
        except (grpc.aio.AioRpcError, asyncio.CancelledError) as error:
            raise _error(self._address, error) from None
        return reply

    def stream(self, method: str, request: bytes) -> _Stream:
        return _Stream(
            self._address,
            self._channel.unary_stream(SERVICE + method)(request, metadata=self._metadata),
        )

    def duplex(self, method: str) -> _Stream:
        return _Stream(
            self._address, self._channel.stream_stream(SERVICE + method)(metadata=self._metadata)
        )

    async def close(self) -> None:
        await self._channel.close(None)


class AsyncioRuntime:
    def connect(self, target: Target) -> _Connection:
        return _Connection(target)

    def lock(self) -> asyncio.Lock:
        return asyncio.Lock()

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)
