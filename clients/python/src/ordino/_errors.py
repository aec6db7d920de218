"""Errors, each of which says what to do next."""

import base64

from google.protobuf.message import DecodeError
from google.rpc.error_details_pb2 import ErrorInfo
from google.rpc.status_pb2 import Status

from . import _kv


class Error(Exception):
    """The base class of Ordino's errors.

    After any error except `OutcomeUnknownError`, the commit has not happened and never will.
    """


class AbortedError(Error):
    """The transaction was cancelled, or sat idle too long, or its node lost it. Run it again."""


class ConflictError(AbortedError):
    """Another transaction wrote what this one depends on. Run it again."""

    key: bytes | None = None


class InvalidError(Error, ValueError):
    """An argument is malformed, or past a limit."""


class ReadOnlyError(Error):
    """A write in a read-only transaction."""


class BoundError(Error):
    """A counter would have passed its floor or its ceiling, or would have overflowed."""


class ExpiredError(Error):
    """A lease has ended, a lock is no longer held, or the claim on a job has run out."""


class NeedsUpgradeError(Error):
    """The call needs a newer storage format than the cluster has. Run `ordino upgrade`."""


class OutOfRangeError(Error):
    """The version is no longer retained, is past the end of the log, or has another stamp."""

    oldest_version: int | None = None
    """The oldest version that can be read or watched from, if an older version was asked for."""


class OverloadedError(Error):
    """The cluster is not keeping up. Back off."""


class UnavailableError(Error):
    """The node, or what it needs, cannot be reached. Try later, or on another node."""


class CutOffError(UnavailableError):
    """The connection failed. The node may have carried out the calls that had been sent."""


class TimeUpError(CutOffError):
    """The client has stopped waiting for a call, because `retry_for` has passed."""


class WrongClusterError(UnavailableError):
    """The node belongs to a different cluster than the client, and did nothing."""


class OutcomeUnknownError(Error):
    """The commit may have happened, and no node could be reached to say."""

    transaction: str | None = None
    """The id to pass to `Client.resolve`. If the call was `execute`, repeat the call instead."""


class CorruptError(Error):
    """The repository holds a damaged row, or has lost rows."""


class DeniedError(Error):
    """The token is missing or unknown, has no grant for this, or did not begin the transaction."""


class MisconfiguredError(Error):
    """The nodes belong to different clusters, or a server is not a compatible Ordino node."""


TRANSIENT = (AbortedError, UnavailableError, OverloadedError)
"""Trying again may help."""

_BY_REASON: dict[str, type[Error]] = {
    "CONFLICT": ConflictError,
    "ABORTED": AbortedError,
    "NO_SUCH_TRANSACTION": AbortedError,
    "INVALID_ARGUMENT": InvalidError,
    "READ_ONLY": ReadOnlyError,
    "OUT_OF_BOUNDS": BoundError,
    "EXPIRED": ExpiredError,
    "NEEDS_UPGRADE": NeedsUpgradeError,
    "VERSION_OUT_OF_RANGE": OutOfRangeError,
    "OVERLOADED": OverloadedError,
    "UNAVAILABLE": UnavailableError,
    "WRONG_CLUSTER": WrongClusterError,
    "OUTCOME_UNKNOWN": OutcomeUnknownError,
    "CORRUPT": CorruptError,
    "UNAUTHENTICATED": DeniedError,
    "PERMISSION_DENIED": DeniedError,
}


def from_failure(failure: _kv.Failure) -> Error:
    error = _BY_REASON.get(failure.reason, MisconfiguredError)(failure.message)
    if isinstance(error, ConflictError) and failure.HasField("key"):
        error.key = failure.key
    if isinstance(error, OutOfRangeError) and failure.HasField("oldest_version"):
        error.oldest_version = failure.oldest_version
    return error


def from_status(address: str, code: str, message: str | None, details: str | bytes | None) -> Error:
    failure = _kv.Failure(message=f"{address}: {message or code}")
    try:
        info = _error_info(details)
        failure.reason = info.reason
        if "key_base64" in info.metadata:
            failure.key = base64.b64decode(info.metadata["key_base64"])
        if "oldest_version" in info.metadata:
            failure.oldest_version = int(info.metadata["oldest_version"])
    except (DecodeError, ValueError):
        return MisconfiguredError(failure.message)
    if failure.reason:
        return from_failure(failure)
    # A node always gives a reason when it refuses a call.
    if code in ("UNIMPLEMENTED", "UNAUTHENTICATED", "PERMISSION_DENIED"):
        why = "does not answer as an Ordino node does, or is an older one"
        return MisconfiguredError(f"{address} {why}: {message or code}")
    return CutOffError(failure.message)


def _error_info(details: str | bytes | None) -> ErrorInfo:
    info = ErrorInfo()
    for detail in Status.FromString(details).details if isinstance(details, bytes) else ():
        detail.Unpack(info)
    return info
