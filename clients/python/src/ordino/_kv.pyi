from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Isolation(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    ISOLATION_UNSPECIFIED: _ClassVar[Isolation]
    ISOLATION_SERIALIZABLE: _ClassVar[Isolation]
    ISOLATION_SNAPSHOT: _ClassVar[Isolation]

class ReadMode(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    READ_MODE_UNSPECIFIED: _ClassVar[ReadMode]
    READ_MODE_FOR_UPDATE: _ClassVar[ReadMode]
    READ_MODE_PEEK: _ClassVar[ReadMode]

class Outcome(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    OUTCOME_UNSPECIFIED: _ClassVar[Outcome]
    OUTCOME_COMMITTED: _ClassVar[Outcome]
    OUTCOME_ABORTED: _ClassVar[Outcome]
    OUTCOME_FORGOTTEN: _ClassVar[Outcome]
ISOLATION_UNSPECIFIED: Isolation
ISOLATION_SERIALIZABLE: Isolation
ISOLATION_SNAPSHOT: Isolation
READ_MODE_UNSPECIFIED: ReadMode
READ_MODE_FOR_UPDATE: ReadMode
READ_MODE_PEEK: ReadMode
OUTCOME_UNSPECIFIED: Outcome
OUTCOME_COMMITTED: Outcome
OUTCOME_ABORTED: Outcome
OUTCOME_FORGOTTEN: Outcome

class BeginRequest(_message.Message):
    __slots__ = ("read_only", "isolation", "local", "min_version", "at_version", "stamp", "retry_key", "optimistic")
    READ_ONLY_FIELD_NUMBER: _ClassVar[int]
    ISOLATION_FIELD_NUMBER: _ClassVar[int]
    LOCAL_FIELD_NUMBER: _ClassVar[int]
    MIN_VERSION_FIELD_NUMBER: _ClassVar[int]
    AT_VERSION_FIELD_NUMBER: _ClassVar[int]
    STAMP_FIELD_NUMBER: _ClassVar[int]
    RETRY_KEY_FIELD_NUMBER: _ClassVar[int]
    OPTIMISTIC_FIELD_NUMBER: _ClassVar[int]
    read_only: bool
    isolation: Isolation
    local: bool
    min_version: int
    at_version: int
    stamp: int
    retry_key: int
    optimistic: bool
    def __init__(self, read_only: _Optional[bool] = ..., isolation: _Optional[_Union[Isolation, str]] = ..., local: _Optional[bool] = ..., min_version: _Optional[int] = ..., at_version: _Optional[int] = ..., stamp: _Optional[int] = ..., retry_key: _Optional[int] = ..., optimistic: _Optional[bool] = ...) -> None: ...

class BeginResponse(_message.Message):
    __slots__ = ("txn", "version", "stamp")
    TXN_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    STAMP_FIELD_NUMBER: _ClassVar[int]
    txn: str
    version: int
    stamp: int
    def __init__(self, txn: _Optional[str] = ..., version: _Optional[int] = ..., stamp: _Optional[int] = ...) -> None: ...

class GetRequest(_message.Message):
    __slots__ = ("txn", "key", "mode")
    TXN_FIELD_NUMBER: _ClassVar[int]
    KEY_FIELD_NUMBER: _ClassVar[int]
    MODE_FIELD_NUMBER: _ClassVar[int]
    txn: str
    key: bytes
    mode: ReadMode
    def __init__(self, txn: _Optional[str] = ..., key: _Optional[bytes] = ..., mode: _Optional[_Union[ReadMode, str]] = ...) -> None: ...

class GetResponse(_message.Message):
    __slots__ = ("value",)
    VALUE_FIELD_NUMBER: _ClassVar[int]
    value: bytes
    def __init__(self, value: _Optional[bytes] = ...) -> None: ...

class GetManyRequest(_message.Message):
    __slots__ = ("txn", "keys", "mode")
    TXN_FIELD_NUMBER: _ClassVar[int]
    KEYS_FIELD_NUMBER: _ClassVar[int]
    MODE_FIELD_NUMBER: _ClassVar[int]
    txn: str
    keys: _containers.RepeatedScalarFieldContainer[bytes]
    mode: ReadMode
    def __init__(self, txn: _Optional[str] = ..., keys: _Optional[_Iterable[bytes]] = ..., mode: _Optional[_Union[ReadMode, str]] = ...) -> None: ...

class GetManyResponse(_message.Message):
    __slots__ = ("values",)
    VALUES_FIELD_NUMBER: _ClassVar[int]
    values: _containers.RepeatedCompositeFieldContainer[GetResponse]
    def __init__(self, values: _Optional[_Iterable[_Union[GetResponse, _Mapping]]] = ...) -> None: ...

class ScanRequest(_message.Message):
    __slots__ = ("txn", "prefix", "start", "end", "limit", "reverse", "mode")
    TXN_FIELD_NUMBER: _ClassVar[int]
    PREFIX_FIELD_NUMBER: _ClassVar[int]
    START_FIELD_NUMBER: _ClassVar[int]
    END_FIELD_NUMBER: _ClassVar[int]
    LIMIT_FIELD_NUMBER: _ClassVar[int]
    REVERSE_FIELD_NUMBER: _ClassVar[int]
    MODE_FIELD_NUMBER: _ClassVar[int]
    txn: str
    prefix: bytes
    start: bytes
    end: bytes
    limit: int
    reverse: bool
    mode: ReadMode
    def __init__(self, txn: _Optional[str] = ..., prefix: _Optional[bytes] = ..., start: _Optional[bytes] = ..., end: _Optional[bytes] = ..., limit: _Optional[int] = ..., reverse: _Optional[bool] = ..., mode: _Optional[_Union[ReadMode, str]] = ...) -> None: ...

class ScanResponse(_message.Message):
    __slots__ = ("entries",)
    ENTRIES_FIELD_NUMBER: _ClassVar[int]
    entries: _containers.RepeatedCompositeFieldContainer[Entry]
    def __init__(self, entries: _Optional[_Iterable[_Union[Entry, _Mapping]]] = ...) -> None: ...

class Entry(_message.Message):
    __slots__ = ("key", "value")
    KEY_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    key: bytes
    value: bytes
    def __init__(self, key: _Optional[bytes] = ..., value: _Optional[bytes] = ...) -> None: ...

class PutRequest(_message.Message):
    __slots__ = ("txn", "key", "value")
    TXN_FIELD_NUMBER: _ClassVar[int]
    KEY_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    txn: str
    key: bytes
    value: bytes
    def __init__(self, txn: _Optional[str] = ..., key: _Optional[bytes] = ..., value: _Optional[bytes] = ...) -> None: ...

class PutResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class DeleteRequest(_message.Message):
    __slots__ = ("txn", "key")
    TXN_FIELD_NUMBER: _ClassVar[int]
    KEY_FIELD_NUMBER: _ClassVar[int]
    txn: str
    key: bytes
    def __init__(self, txn: _Optional[str] = ..., key: _Optional[bytes] = ...) -> None: ...

class DeleteResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class ReleaseReadsRequest(_message.Message):
    __slots__ = ("txn",)
    TXN_FIELD_NUMBER: _ClassVar[int]
    txn: str
    def __init__(self, txn: _Optional[str] = ...) -> None: ...

class ReleaseReadsResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Write(_message.Message):
    __slots__ = ("key", "value")
    KEY_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    key: bytes
    value: bytes
    def __init__(self, key: _Optional[bytes] = ..., value: _Optional[bytes] = ...) -> None: ...

class CommitRequest(_message.Message):
    __slots__ = ("txn", "writes")
    TXN_FIELD_NUMBER: _ClassVar[int]
    WRITES_FIELD_NUMBER: _ClassVar[int]
    txn: str
    writes: _containers.RepeatedCompositeFieldContainer[Write]
    def __init__(self, txn: _Optional[str] = ..., writes: _Optional[_Iterable[_Union[Write, _Mapping]]] = ...) -> None: ...

class CommitResponse(_message.Message):
    __slots__ = ("version", "stamp")
    VERSION_FIELD_NUMBER: _ClassVar[int]
    STAMP_FIELD_NUMBER: _ClassVar[int]
    version: int
    stamp: int
    def __init__(self, version: _Optional[int] = ..., stamp: _Optional[int] = ...) -> None: ...

class RollbackRequest(_message.Message):
    __slots__ = ("txn", "check_reads")
    TXN_FIELD_NUMBER: _ClassVar[int]
    CHECK_READS_FIELD_NUMBER: _ClassVar[int]
    txn: str
    check_reads: bool
    def __init__(self, txn: _Optional[str] = ..., check_reads: _Optional[bool] = ...) -> None: ...

class RollbackResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class TransactRequest(_message.Message):
    __slots__ = ("begin", "get", "get_many", "scan", "put", "delete", "release_reads", "commit", "rollback")
    BEGIN_FIELD_NUMBER: _ClassVar[int]
    GET_FIELD_NUMBER: _ClassVar[int]
    GET_MANY_FIELD_NUMBER: _ClassVar[int]
    SCAN_FIELD_NUMBER: _ClassVar[int]
    PUT_FIELD_NUMBER: _ClassVar[int]
    DELETE_FIELD_NUMBER: _ClassVar[int]
    RELEASE_READS_FIELD_NUMBER: _ClassVar[int]
    COMMIT_FIELD_NUMBER: _ClassVar[int]
    ROLLBACK_FIELD_NUMBER: _ClassVar[int]
    begin: BeginRequest
    get: GetRequest
    get_many: GetManyRequest
    scan: ScanRequest
    put: PutRequest
    delete: DeleteRequest
    release_reads: ReleaseReadsRequest
    commit: CommitRequest
    rollback: RollbackRequest
    def __init__(self, begin: _Optional[_Union[BeginRequest, _Mapping]] = ..., get: _Optional[_Union[GetRequest, _Mapping]] = ..., get_many: _Optional[_Union[GetManyRequest, _Mapping]] = ..., scan: _Optional[_Union[ScanRequest, _Mapping]] = ..., put: _Optional[_Union[PutRequest, _Mapping]] = ..., delete: _Optional[_Union[DeleteRequest, _Mapping]] = ..., release_reads: _Optional[_Union[ReleaseReadsRequest, _Mapping]] = ..., commit: _Optional[_Union[CommitRequest, _Mapping]] = ..., rollback: _Optional[_Union[RollbackRequest, _Mapping]] = ...) -> None: ...

class TransactResponse(_message.Message):
    __slots__ = ("begin", "get", "get_many", "scan", "put", "delete", "release_reads", "commit", "rollback", "failure")
    BEGIN_FIELD_NUMBER: _ClassVar[int]
    GET_FIELD_NUMBER: _ClassVar[int]
    GET_MANY_FIELD_NUMBER: _ClassVar[int]
    SCAN_FIELD_NUMBER: _ClassVar[int]
    PUT_FIELD_NUMBER: _ClassVar[int]
    DELETE_FIELD_NUMBER: _ClassVar[int]
    RELEASE_READS_FIELD_NUMBER: _ClassVar[int]
    COMMIT_FIELD_NUMBER: _ClassVar[int]
    ROLLBACK_FIELD_NUMBER: _ClassVar[int]
    FAILURE_FIELD_NUMBER: _ClassVar[int]
    begin: BeginResponse
    get: GetResponse
    get_many: GetManyResponse
    scan: ScanPage
    put: PutResponse
    delete: DeleteResponse
    release_reads: ReleaseReadsResponse
    commit: CommitResponse
    rollback: RollbackResponse
    failure: Failure
    def __init__(self, begin: _Optional[_Union[BeginResponse, _Mapping]] = ..., get: _Optional[_Union[GetResponse, _Mapping]] = ..., get_many: _Optional[_Union[GetManyResponse, _Mapping]] = ..., scan: _Optional[_Union[ScanPage, _Mapping]] = ..., put: _Optional[_Union[PutResponse, _Mapping]] = ..., delete: _Optional[_Union[DeleteResponse, _Mapping]] = ..., release_reads: _Optional[_Union[ReleaseReadsResponse, _Mapping]] = ..., commit: _Optional[_Union[CommitResponse, _Mapping]] = ..., rollback: _Optional[_Union[RollbackResponse, _Mapping]] = ..., failure: _Optional[_Union[Failure, _Mapping]] = ...) -> None: ...

class ScanPage(_message.Message):
    __slots__ = ("entries", "more")
    ENTRIES_FIELD_NUMBER: _ClassVar[int]
    MORE_FIELD_NUMBER: _ClassVar[int]
    entries: _containers.RepeatedCompositeFieldContainer[Entry]
    more: bool
    def __init__(self, entries: _Optional[_Iterable[_Union[Entry, _Mapping]]] = ..., more: _Optional[bool] = ...) -> None: ...

class Failure(_message.Message):
    __slots__ = ("code", "reason", "message", "key", "oldest_version")
    CODE_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    MESSAGE_FIELD_NUMBER: _ClassVar[int]
    KEY_FIELD_NUMBER: _ClassVar[int]
    OLDEST_VERSION_FIELD_NUMBER: _ClassVar[int]
    code: int
    reason: str
    message: str
    key: bytes
    oldest_version: int
    def __init__(self, code: _Optional[int] = ..., reason: _Optional[str] = ..., message: _Optional[str] = ..., key: _Optional[bytes] = ..., oldest_version: _Optional[int] = ...) -> None: ...

class ResolveRequest(_message.Message):
    __slots__ = ("txn",)
    TXN_FIELD_NUMBER: _ClassVar[int]
    txn: str
    def __init__(self, txn: _Optional[str] = ...) -> None: ...

class ResolveResponse(_message.Message):
    __slots__ = ("outcome", "version", "stamp")
    OUTCOME_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    STAMP_FIELD_NUMBER: _ClassVar[int]
    outcome: Outcome
    version: int
    stamp: int
    def __init__(self, outcome: _Optional[_Union[Outcome, str]] = ..., version: _Optional[int] = ..., stamp: _Optional[int] = ...) -> None: ...

class WatchRequest(_message.Message):
    __slots__ = ("prefix", "after_version", "stamp")
    PREFIX_FIELD_NUMBER: _ClassVar[int]
    AFTER_VERSION_FIELD_NUMBER: _ClassVar[int]
    STAMP_FIELD_NUMBER: _ClassVar[int]
    prefix: bytes
    after_version: int
    stamp: int
    def __init__(self, prefix: _Optional[bytes] = ..., after_version: _Optional[int] = ..., stamp: _Optional[int] = ...) -> None: ...

class WatchResponse(_message.Message):
    __slots__ = ("version", "writes", "more", "stamp")
    VERSION_FIELD_NUMBER: _ClassVar[int]
    WRITES_FIELD_NUMBER: _ClassVar[int]
    MORE_FIELD_NUMBER: _ClassVar[int]
    STAMP_FIELD_NUMBER: _ClassVar[int]
    version: int
    writes: _containers.RepeatedCompositeFieldContainer[Write]
    more: bool
    stamp: int
    def __init__(self, version: _Optional[int] = ..., writes: _Optional[_Iterable[_Union[Write, _Mapping]]] = ..., more: _Optional[bool] = ..., stamp: _Optional[int] = ...) -> None: ...

class Condition(_message.Message):
    __slots__ = ("key", "exists", "equals")
    KEY_FIELD_NUMBER: _ClassVar[int]
    EXISTS_FIELD_NUMBER: _ClassVar[int]
    EQUALS_FIELD_NUMBER: _ClassVar[int]
    key: bytes
    exists: bool
    equals: bytes
    def __init__(self, key: _Optional[bytes] = ..., exists: _Optional[bool] = ..., equals: _Optional[bytes] = ...) -> None: ...

class ExecuteRequest(_message.Message):
    __slots__ = ("conditions", "reads", "writes", "idempotency_key", "known_version")
    CONDITIONS_FIELD_NUMBER: _ClassVar[int]
    READS_FIELD_NUMBER: _ClassVar[int]
    WRITES_FIELD_NUMBER: _ClassVar[int]
    IDEMPOTENCY_KEY_FIELD_NUMBER: _ClassVar[int]
    KNOWN_VERSION_FIELD_NUMBER: _ClassVar[int]
    conditions: _containers.RepeatedCompositeFieldContainer[Condition]
    reads: _containers.RepeatedScalarFieldContainer[bytes]
    writes: _containers.RepeatedCompositeFieldContainer[Write]
    idempotency_key: bytes
    known_version: int
    def __init__(self, conditions: _Optional[_Iterable[_Union[Condition, _Mapping]]] = ..., reads: _Optional[_Iterable[bytes]] = ..., writes: _Optional[_Iterable[_Union[Write, _Mapping]]] = ..., idempotency_key: _Optional[bytes] = ..., known_version: _Optional[int] = ...) -> None: ...

class ExecuteResponse(_message.Message):
    __slots__ = ("applied", "version", "stamp", "values", "failed_conditions", "repeated")
    APPLIED_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    STAMP_FIELD_NUMBER: _ClassVar[int]
    VALUES_FIELD_NUMBER: _ClassVar[int]
    FAILED_CONDITIONS_FIELD_NUMBER: _ClassVar[int]
    REPEATED_FIELD_NUMBER: _ClassVar[int]
    applied: bool
    version: int
    stamp: int
    values: _containers.RepeatedCompositeFieldContainer[GetResponse]
    failed_conditions: _containers.RepeatedScalarFieldContainer[int]
    repeated: bool
    def __init__(self, applied: _Optional[bool] = ..., version: _Optional[int] = ..., stamp: _Optional[int] = ..., values: _Optional[_Iterable[_Union[GetResponse, _Mapping]]] = ..., failed_conditions: _Optional[_Iterable[int]] = ..., repeated: _Optional[bool] = ...) -> None: ...

class HistoryRequest(_message.Message):
    __slots__ = ("key", "limit")
    KEY_FIELD_NUMBER: _ClassVar[int]
    LIMIT_FIELD_NUMBER: _ClassVar[int]
    key: bytes
    limit: int
    def __init__(self, key: _Optional[bytes] = ..., limit: _Optional[int] = ...) -> None: ...

class Revision(_message.Message):
    __slots__ = ("version", "value", "time_ms")
    VERSION_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    TIME_MS_FIELD_NUMBER: _ClassVar[int]
    version: int
    value: bytes
    time_ms: int
    def __init__(self, version: _Optional[int] = ..., value: _Optional[bytes] = ..., time_ms: _Optional[int] = ...) -> None: ...

class VersionAtRequest(_message.Message):
    __slots__ = ("time_ms",)
    TIME_MS_FIELD_NUMBER: _ClassVar[int]
    time_ms: int
    def __init__(self, time_ms: _Optional[int] = ...) -> None: ...

class VersionAtResponse(_message.Message):
    __slots__ = ("version", "stamp")
    VERSION_FIELD_NUMBER: _ClassVar[int]
    STAMP_FIELD_NUMBER: _ClassVar[int]
    version: int
    stamp: int
    def __init__(self, version: _Optional[int] = ..., stamp: _Optional[int] = ...) -> None: ...
