"""Keys made of several parts, which sort as their parts do.

The encoding is that of FoundationDB's tuple layer, and is the same in Rust.
"""

import struct
from io import BytesIO
from typing import Any
from uuid import UUID

from ._errors import InvalidError

_NULL, _BYTES, _TEXT, _NESTED = 0x00, 0x01, 0x02, 0x05
_ZERO = 0x14
"""The code of 0. An integer of up to 8 bytes has this code plus or minus its length."""
_LONG_NEGATIVE, _LONG_POSITIVE = 0x0B, 0x1D
_FLOAT, _DOUBLE, _FALSE, _TRUE, _UUID = 0x20, 0x21, 0x26, 0x27, 0x30
_ESCAPE = b"\xff"
"""Follows a zero byte that does not end its part. No part starts with this byte."""
_DEPTH = 64
"""The deepest nesting that is unpacked."""


def pack(parts: tuple[Any, ...]) -> bytes:
    """The key that has these parts.

    A part is `None`, `bytes`, `str`, a tuple, `int`, `float`, `bool` or `UUID`. Parts of one type
    sort by value, and parts of different types sort in that order.
    """
    if not isinstance(parts, tuple):
        raise TypeError(f"give a tuple of parts, not {type(parts).__name__}")
    return b"".join(_packed(part) for part in parts)


def pack_range(parts: tuple[Any, ...]) -> tuple[bytes, bytes]:
    """The `start` and `end` of the keys that begin with these parts, and have more parts."""
    key = pack(parts)
    return key + b"\0", key + _ESCAPE


def unpack(key: bytes) -> tuple[Any, ...]:
    """The parts of a key that `pack` made."""
    rest, parts = BytesIO(key), []
    while (offset := rest.tell()) < len(key):
        try:
            parts.append(_read(rest, 0))
        except ValueError:
            raise InvalidError(f"{key!r} is not a tuple from byte {offset} on") from None
    return tuple(parts)


def _packed(part: object) -> bytes:
    match part:
        case None:
            return bytes([_NULL])
        case bool():
            return bytes([_TRUE if part else _FALSE])
        case bytes() | bytearray() | memoryview():
            return _escaped(_BYTES, bytes(part))
        case str():
            return _escaped(_TEXT, part.encode())
        case int():
            return _packed_integer(part)
        case float():
            bits = struct.pack(">d", part)
            return bytes([_DOUBLE]) + _flipped(bits, bits[0] >= 0x80)
        case UUID():
            return bytes([_UUID]) + part.bytes
        case tuple():
            inner = (b"\0" + _ESCAPE if it is None else _packed(it) for it in part)
            return bytes([_NESTED]) + b"".join(inner) + b"\0"
    raise TypeError(f"a key cannot have a part of type {type(part).__name__}")


def _escaped(code: int, data: bytes) -> bytes:
    return bytes([code]) + data.replace(b"\0", b"\0" + _ESCAPE) + b"\0"


def _packed_integer(number: int) -> bytes:
    """A negative number has its bytes inverted, so that a larger magnitude sorts first."""
    length = (abs(number).bit_length() + 7) // 8
    if length > 255:
        raise InvalidError("an integer in a key has at most 255 bytes")
    if number >= 0:
        code = [_ZERO + length] if length <= 8 else [_LONG_POSITIVE, length]
        return bytes(code) + number.to_bytes(length)
    code = [_ZERO - length] if length <= 8 else [_LONG_NEGATIVE, length ^ 0xFF]
    return bytes(code) + (number + (1 << 8 * length) - 1).to_bytes(length)


def _flipped(bits: bytes, is_negative: bool) -> bytes:
    """A negative float has all its bits inverted, and any other float only its sign."""
    if is_negative:
        return bytes(byte ^ 0xFF for byte in bits)
    return bytes([bits[0] ^ 0x80]) + bits[1:]


def _take(rest: BytesIO, count: int) -> bytes:
    taken = rest.read(count)
    if len(taken) < count:
        raise ValueError("the key ends early")
    return taken


def _skip(rest: BytesIO, expected: bytes) -> bool:
    """Takes `expected`, if that is next."""
    start = rest.tell()
    if rest.read(len(expected)) == expected:
        return True
    rest.seek(start)
    return False


def _read(rest: BytesIO, depth: int) -> Any:
    code = _take(rest, 1)[0]
    if code == _NULL:
        return None
    if code in (_BYTES, _TEXT):
        data = bytearray()
        while (byte := _take(rest, 1)) != b"\0" or _skip(rest, _ESCAPE):
            data += byte
        return bytes(data) if code == _BYTES else data.decode()
    if code == _NESTED and depth < _DEPTH:
        parts = []
        while (is_null := _skip(rest, b"\0" + _ESCAPE)) or not _skip(rest, b"\0"):
            parts.append(None if is_null else _read(rest, depth + 1))
        return tuple(parts)
    if _LONG_NEGATIVE <= code <= _LONG_POSITIVE:
        length = abs(code - _ZERO)
        if length > 8:
            length = _take(rest, 1)[0] ^ (0xFF if code < _ZERO else 0)
        number = int.from_bytes(_take(rest, length))
        return number - (1 << 8 * length) + 1 if code < _ZERO else number
    if code in (_FLOAT, _DOUBLE):
        layout = struct.Struct(">f" if code == _FLOAT else ">d")
        bits = _take(rest, layout.size)
        return layout.unpack(_flipped(bits, bits[0] < 0x80))[0]
    if code in (_FALSE, _TRUE):
        return code == _TRUE
    if code == _UUID:
        return UUID(bytes=_take(rest, 16))
    raise ValueError("no part has this code")
