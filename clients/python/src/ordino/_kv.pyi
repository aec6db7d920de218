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
    __slots__ = ("txn", "version", "stamp", "next_txn")
    TXN_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    STAMP_FIELD_NUMBER: _ClassVar[int]
    NEXT_TXN_FIELD_NUMBER: _ClassVar[int]
    txn: str
    version: int
    stamp: int
    next_txn: str
    def __init__(self, txn: _Optional[str] = ..., version: _Optional[int] = ..., stamp: _Optional[int] = ..., next_txn: _Optional[str] = ...) -> None: ...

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
    __slots__ = ("value", "version")
    VALUE_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    value: bytes
    version: int
    def __init__(self, value: _Optional[bytes] = ..., version: _Optional[int] = ...) -> None: ...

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
    __slots__ = ("txn", "prefix", "start", "end", "limit", "reverse", "mode", "keys_only", "cursor")
    TXN_FIELD_NUMBER: _ClassVar[int]
    PREFIX_FIELD_NUMBER: _ClassVar[int]
    START_FIELD_NUMBER: _ClassVar[int]
    END_FIELD_NUMBER: _ClassVar[int]
    LIMIT_FIELD_NUMBER: _ClassVar[int]
    REVERSE_FIELD_NUMBER: _ClassVar[int]
    MODE_FIELD_NUMBER: _ClassVar[int]
    KEYS_ONLY_FIELD_NUMBER: _ClassVar[int]
    CURSOR_FIELD_NUMBER: _ClassVar[int]
    txn: str
    prefix: bytes
    start: bytes
    end: bytes
    limit: int
    reverse: bool
    mode: ReadMode
    keys_only: bool
    cursor: bytes
    def __init__(self, txn: _Optional[str] = ..., prefix: _Optional[bytes] = ..., start: _Optional[bytes] = ..., end: _Optional[bytes] = ..., limit: _Optional[int] = ..., reverse: _Optional[bool] = ..., mode: _Optional[_Union[ReadMode, str]] = ..., keys_only: _Optional[bool] = ..., cursor: _Optional[bytes] = ...) -> None: ...

class CountResponse(_message.Message):
    __slots__ = ("count",)
    COUNT_FIELD_NUMBER: _ClassVar[int]
    count: int
    def __init__(self, count: _Optional[int] = ...) -> None: ...

class ScanResponse(_message.Message):
    __slots__ = ("entries",)
    ENTRIES_FIELD_NUMBER: _ClassVar[int]
    entries: _containers.RepeatedCompositeFieldContainer[Entry]
    def __init__(self, entries: _Optional[_Iterable[_Union[Entry, _Mapping]]] = ...) -> None: ...

class Entry(_message.Message):
    __slots__ = ("key", "value", "version")
    KEY_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    key: bytes
    value: bytes
    version: int
    def __init__(self, key: _Optional[bytes] = ..., value: _Optional[bytes] = ..., version: _Optional[int] = ...) -> None: ...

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

class ApplyRequest(_message.Message):
    __slots__ = ("txn", "operations")
    TXN_FIELD_NUMBER: _ClassVar[int]
    OPERATIONS_FIELD_NUMBER: _ClassVar[int]
    txn: str
    operations: _containers.RepeatedCompositeFieldContainer[Operation]
    def __init__(self, txn: _Optional[str] = ..., operations: _Optional[_Iterable[_Union[Operation, _Mapping]]] = ...) -> None: ...

class ApplyResponse(_message.Message):
    __slots__ = ("deleted",)
    DELETED_FIELD_NUMBER: _ClassVar[int]
    deleted: int
    def __init__(self, deleted: _Optional[int] = ...) -> None: ...

class Operation(_message.Message):
    __slots__ = ("put", "delete", "delete_range", "add", "min", "max", "append", "push", "acknowledge", "require_lock")
    PUT_FIELD_NUMBER: _ClassVar[int]
    DELETE_FIELD_NUMBER: _ClassVar[int]
    DELETE_RANGE_FIELD_NUMBER: _ClassVar[int]
    ADD_FIELD_NUMBER: _ClassVar[int]
    MIN_FIELD_NUMBER: _ClassVar[int]
    MAX_FIELD_NUMBER: _ClassVar[int]
    APPEND_FIELD_NUMBER: _ClassVar[int]
    PUSH_FIELD_NUMBER: _ClassVar[int]
    ACKNOWLEDGE_FIELD_NUMBER: _ClassVar[int]
    REQUIRE_LOCK_FIELD_NUMBER: _ClassVar[int]
    put: PutOperation
    delete: bytes
    delete_range: Range
    add: AddOperation
    min: LimitOperation
    max: LimitOperation
    append: AppendOperation
    push: PushOperation
    acknowledge: AcknowledgeOperation
    require_lock: RequireLockOperation
    def __init__(self, put: _Optional[_Union[PutOperation, _Mapping]] = ..., delete: _Optional[bytes] = ..., delete_range: _Optional[_Union[Range, _Mapping]] = ..., add: _Optional[_Union[AddOperation, _Mapping]] = ..., min: _Optional[_Union[LimitOperation, _Mapping]] = ..., max: _Optional[_Union[LimitOperation, _Mapping]] = ..., append: _Optional[_Union[AppendOperation, _Mapping]] = ..., push: _Optional[_Union[PushOperation, _Mapping]] = ..., acknowledge: _Optional[_Union[AcknowledgeOperation, _Mapping]] = ..., require_lock: _Optional[_Union[RequireLockOperation, _Mapping]] = ...) -> None: ...

class Range(_message.Message):
    __slots__ = ("prefix", "start", "end", "limit", "reverse")
    PREFIX_FIELD_NUMBER: _ClassVar[int]
    START_FIELD_NUMBER: _ClassVar[int]
    END_FIELD_NUMBER: _ClassVar[int]
    LIMIT_FIELD_NUMBER: _ClassVar[int]
    REVERSE_FIELD_NUMBER: _ClassVar[int]
    prefix: bytes
    start: bytes
    end: bytes
    limit: int
    reverse: bool
    def __init__(self, prefix: _Optional[bytes] = ..., start: _Optional[bytes] = ..., end: _Optional[bytes] = ..., limit: _Optional[int] = ..., reverse: _Optional[bool] = ...) -> None: ...

class Lasting(_message.Message):
    __slots__ = ("ttl_ms", "lease")
    TTL_MS_FIELD_NUMBER: _ClassVar[int]
    LEASE_FIELD_NUMBER: _ClassVar[int]
    ttl_ms: int
    lease: int
    def __init__(self, ttl_ms: _Optional[int] = ..., lease: _Optional[int] = ...) -> None: ...

class PutOperation(_message.Message):
    __slots__ = ("key", "value", "lasting")
    KEY_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    LASTING_FIELD_NUMBER: _ClassVar[int]
    key: bytes
    value: bytes
    lasting: Lasting
    def __init__(self, key: _Optional[bytes] = ..., value: _Optional[bytes] = ..., lasting: _Optional[_Union[Lasting, _Mapping]] = ...) -> None: ...

class AddOperation(_message.Message):
    __slots__ = ("key", "amount", "floor", "ceiling", "ttl_ms")
    KEY_FIELD_NUMBER: _ClassVar[int]
    AMOUNT_FIELD_NUMBER: _ClassVar[int]
    FLOOR_FIELD_NUMBER: _ClassVar[int]
    CEILING_FIELD_NUMBER: _ClassVar[int]
    TTL_MS_FIELD_NUMBER: _ClassVar[int]
    key: bytes
    amount: int
    floor: int
    ceiling: int
    ttl_ms: int
    def __init__(self, key: _Optional[bytes] = ..., amount: _Optional[int] = ..., floor: _Optional[int] = ..., ceiling: _Optional[int] = ..., ttl_ms: _Optional[int] = ...) -> None: ...

class LimitOperation(_message.Message):
    __slots__ = ("key", "limit")
    KEY_FIELD_NUMBER: _ClassVar[int]
    LIMIT_FIELD_NUMBER: _ClassVar[int]
    key: bytes
    limit: int
    def __init__(self, key: _Optional[bytes] = ..., limit: _Optional[int] = ...) -> None: ...

class AppendOperation(_message.Message):
    __slots__ = ("prefix", "value")
    PREFIX_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    prefix: bytes
    value: bytes
    def __init__(self, prefix: _Optional[bytes] = ..., value: _Optional[bytes] = ...) -> None: ...

class PushOperation(_message.Message):
    __slots__ = ("queue", "value")
    QUEUE_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    queue: bytes
    value: bytes
    def __init__(self, queue: _Optional[bytes] = ..., value: _Optional[bytes] = ...) -> None: ...

class AcknowledgeOperation(_message.Message):
    __slots__ = ("queue", "job")
    QUEUE_FIELD_NUMBER: _ClassVar[int]
    JOB_FIELD_NUMBER: _ClassVar[int]
    queue: bytes
    job: str
    def __init__(self, queue: _Optional[bytes] = ..., job: _Optional[str] = ...) -> None: ...

class RequireLockOperation(_message.Message):
    __slots__ = ("name", "fence")
    NAME_FIELD_NUMBER: _ClassVar[int]
    FENCE_FIELD_NUMBER: _ClassVar[int]
    name: bytes
    fence: int
    def __init__(self, name: _Optional[bytes] = ..., fence: _Optional[int] = ...) -> None: ...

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
    __slots__ = ("txn", "writes", "sequencer_wait_ms")
    TXN_FIELD_NUMBER: _ClassVar[int]
    WRITES_FIELD_NUMBER: _ClassVar[int]
    SEQUENCER_WAIT_MS_FIELD_NUMBER: _ClassVar[int]
    txn: str
    writes: _containers.RepeatedCompositeFieldContainer[Write]
    sequencer_wait_ms: int
    def __init__(self, txn: _Optional[str] = ..., writes: _Optional[_Iterable[_Union[Write, _Mapping]]] = ..., sequencer_wait_ms: _Optional[int] = ...) -> None: ...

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
    __slots__ = ("begin", "get", "get_many", "scan", "put", "delete", "release_reads", "commit", "rollback", "count", "apply", "write", "claim")
    BEGIN_FIELD_NUMBER: _ClassVar[int]
    GET_FIELD_NUMBER: _ClassVar[int]
    GET_MANY_FIELD_NUMBER: _ClassVar[int]
    SCAN_FIELD_NUMBER: _ClassVar[int]
    PUT_FIELD_NUMBER: _ClassVar[int]
    DELETE_FIELD_NUMBER: _ClassVar[int]
    RELEASE_READS_FIELD_NUMBER: _ClassVar[int]
    COMMIT_FIELD_NUMBER: _ClassVar[int]
    ROLLBACK_FIELD_NUMBER: _ClassVar[int]
    COUNT_FIELD_NUMBER: _ClassVar[int]
    APPLY_FIELD_NUMBER: _ClassVar[int]
    WRITE_FIELD_NUMBER: _ClassVar[int]
    CLAIM_FIELD_NUMBER: _ClassVar[int]
    begin: BeginRequest
    get: GetRequest
    get_many: GetManyRequest
    scan: ScanRequest
    put: PutRequest
    delete: DeleteRequest
    release_reads: ReleaseReadsRequest
    commit: CommitRequest
    rollback: RollbackRequest
    count: ScanRequest
    apply: ApplyRequest
    write: WriteRequest
    claim: ClaimRequest
    def __init__(self, begin: _Optional[_Union[BeginRequest, _Mapping]] = ..., get: _Optional[_Union[GetRequest, _Mapping]] = ..., get_many: _Optional[_Union[GetManyRequest, _Mapping]] = ..., scan: _Optional[_Union[ScanRequest, _Mapping]] = ..., put: _Optional[_Union[PutRequest, _Mapping]] = ..., delete: _Optional[_Union[DeleteRequest, _Mapping]] = ..., release_reads: _Optional[_Union[ReleaseReadsRequest, _Mapping]] = ..., commit: _Optional[_Union[CommitRequest, _Mapping]] = ..., rollback: _Optional[_Union[RollbackRequest, _Mapping]] = ..., count: _Optional[_Union[ScanRequest, _Mapping]] = ..., apply: _Optional[_Union[ApplyRequest, _Mapping]] = ..., write: _Optional[_Union[WriteRequest, _Mapping]] = ..., claim: _Optional[_Union[ClaimRequest, _Mapping]] = ...) -> None: ...

class TransactResponse(_message.Message):
    __slots__ = ("begin", "get", "get_many", "scan", "put", "delete", "release_reads", "commit", "rollback", "count", "apply", "write", "claim", "failure")
    BEGIN_FIELD_NUMBER: _ClassVar[int]
    GET_FIELD_NUMBER: _ClassVar[int]
    GET_MANY_FIELD_NUMBER: _ClassVar[int]
    SCAN_FIELD_NUMBER: _ClassVar[int]
    PUT_FIELD_NUMBER: _ClassVar[int]
    DELETE_FIELD_NUMBER: _ClassVar[int]
    RELEASE_READS_FIELD_NUMBER: _ClassVar[int]
    COMMIT_FIELD_NUMBER: _ClassVar[int]
    ROLLBACK_FIELD_NUMBER: _ClassVar[int]
    COUNT_FIELD_NUMBER: _ClassVar[int]
    APPLY_FIELD_NUMBER: _ClassVar[int]
    WRITE_FIELD_NUMBER: _ClassVar[int]
    CLAIM_FIELD_NUMBER: _ClassVar[int]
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
    count: CountResponse
    apply: ApplyResponse
    write: WriteResponse
    claim: ClaimResponse
    failure: Failure
    def __init__(self, begin: _Optional[_Union[BeginResponse, _Mapping]] = ..., get: _Optional[_Union[GetResponse, _Mapping]] = ..., get_many: _Optional[_Union[GetManyResponse, _Mapping]] = ..., scan: _Optional[_Union[ScanPage, _Mapping]] = ..., put: _Optional[_Union[PutResponse, _Mapping]] = ..., delete: _Optional[_Union[DeleteResponse, _Mapping]] = ..., release_reads: _Optional[_Union[ReleaseReadsResponse, _Mapping]] = ..., commit: _Optional[_Union[CommitResponse, _Mapping]] = ..., rollback: _Optional[_Union[RollbackResponse, _Mapping]] = ..., count: _Optional[_Union[CountResponse, _Mapping]] = ..., apply: _Optional[_Union[ApplyResponse, _Mapping]] = ..., write: _Optional[_Union[WriteResponse, _Mapping]] = ..., claim: _Optional[_Union[ClaimResponse, _Mapping]] = ..., failure: _Optional[_Union[Failure, _Mapping]] = ...) -> None: ...

class WriteRequest(_message.Message):
    __slots__ = ("txn", "operations", "writes")
    TXN_FIELD_NUMBER: _ClassVar[int]
    OPERATIONS_FIELD_NUMBER: _ClassVar[int]
    WRITES_FIELD_NUMBER: _ClassVar[int]
    txn: str
    operations: _containers.RepeatedCompositeFieldContainer[Operation]
    writes: _containers.RepeatedCompositeFieldContainer[Write]
    def __init__(self, txn: _Optional[str] = ..., operations: _Optional[_Iterable[_Union[Operation, _Mapping]]] = ..., writes: _Optional[_Iterable[_Union[Write, _Mapping]]] = ...) -> None: ...

class WriteResponse(_message.Message):
    __slots__ = ("commit", "next_txn")
    COMMIT_FIELD_NUMBER: _ClassVar[int]
    NEXT_TXN_FIELD_NUMBER: _ClassVar[int]
    commit: CommitResponse
    next_txn: str
    def __init__(self, commit: _Optional[_Union[CommitResponse, _Mapping]] = ..., next_txn: _Optional[str] = ...) -> None: ...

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
    __slots__ = ("prefix", "after_version", "stamp", "previous")
    PREFIX_FIELD_NUMBER: _ClassVar[int]
    AFTER_VERSION_FIELD_NUMBER: _ClassVar[int]
    STAMP_FIELD_NUMBER: _ClassVar[int]
    PREVIOUS_FIELD_NUMBER: _ClassVar[int]
    prefix: bytes
    after_version: int
    stamp: int
    previous: bool
    def __init__(self, prefix: _Optional[bytes] = ..., after_version: _Optional[int] = ..., stamp: _Optional[int] = ..., previous: _Optional[bool] = ...) -> None: ...

class WatchResponse(_message.Message):
    __slots__ = ("version", "writes", "more", "stamp", "previous")
    VERSION_FIELD_NUMBER: _ClassVar[int]
    WRITES_FIELD_NUMBER: _ClassVar[int]
    MORE_FIELD_NUMBER: _ClassVar[int]
    STAMP_FIELD_NUMBER: _ClassVar[int]
    PREVIOUS_FIELD_NUMBER: _ClassVar[int]
    version: int
    writes: _containers.RepeatedCompositeFieldContainer[Write]
    more: bool
    stamp: int
    previous: _containers.RepeatedCompositeFieldContainer[GetResponse]
    def __init__(self, version: _Optional[int] = ..., writes: _Optional[_Iterable[_Union[Write, _Mapping]]] = ..., more: _Optional[bool] = ..., stamp: _Optional[int] = ..., previous: _Optional[_Iterable[_Union[GetResponse, _Mapping]]] = ...) -> None: ...

class Condition(_message.Message):
    __slots__ = ("key", "exists", "equals", "version", "knows_operations")
    KEY_FIELD_NUMBER: _ClassVar[int]
    EXISTS_FIELD_NUMBER: _ClassVar[int]
    EQUALS_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    KNOWS_OPERATIONS_FIELD_NUMBER: _ClassVar[int]
    key: bytes
    exists: bool
    equals: bytes
    version: int
    knows_operations: bool
    def __init__(self, key: _Optional[bytes] = ..., exists: _Optional[bool] = ..., equals: _Optional[bytes] = ..., version: _Optional[int] = ..., knows_operations: _Optional[bool] = ...) -> None: ...

class ExecuteRequest(_message.Message):
    __slots__ = ("conditions", "reads", "writes", "idempotency_key", "known_version", "operations", "counts", "key_scans", "is_key_generated", "sequencer_wait_ms")
    CONDITIONS_FIELD_NUMBER: _ClassVar[int]
    READS_FIELD_NUMBER: _ClassVar[int]
    WRITES_FIELD_NUMBER: _ClassVar[int]
    IDEMPOTENCY_KEY_FIELD_NUMBER: _ClassVar[int]
    KNOWN_VERSION_FIELD_NUMBER: _ClassVar[int]
    OPERATIONS_FIELD_NUMBER: _ClassVar[int]
    COUNTS_FIELD_NUMBER: _ClassVar[int]
    KEY_SCANS_FIELD_NUMBER: _ClassVar[int]
    IS_KEY_GENERATED_FIELD_NUMBER: _ClassVar[int]
    SEQUENCER_WAIT_MS_FIELD_NUMBER: _ClassVar[int]
    conditions: _containers.RepeatedCompositeFieldContainer[Condition]
    reads: _containers.RepeatedScalarFieldContainer[bytes]
    writes: _containers.RepeatedCompositeFieldContainer[Write]
    idempotency_key: bytes
    known_version: int
    operations: _containers.RepeatedCompositeFieldContainer[Operation]
    counts: _containers.RepeatedCompositeFieldContainer[Range]
    key_scans: _containers.RepeatedCompositeFieldContainer[Range]
    is_key_generated: bool
    sequencer_wait_ms: int
    def __init__(self, conditions: _Optional[_Iterable[_Union[Condition, _Mapping]]] = ..., reads: _Optional[_Iterable[bytes]] = ..., writes: _Optional[_Iterable[_Union[Write, _Mapping]]] = ..., idempotency_key: _Optional[bytes] = ..., known_version: _Optional[int] = ..., operations: _Optional[_Iterable[_Union[Operation, _Mapping]]] = ..., counts: _Optional[_Iterable[_Union[Range, _Mapping]]] = ..., key_scans: _Optional[_Iterable[_Union[Range, _Mapping]]] = ..., is_key_generated: _Optional[bool] = ..., sequencer_wait_ms: _Optional[int] = ...) -> None: ...

class ExecuteResponse(_message.Message):
    __slots__ = ("applied", "version", "stamp", "values", "failed_conditions", "repeated", "counts", "key_scans")
    APPLIED_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    STAMP_FIELD_NUMBER: _ClassVar[int]
    VALUES_FIELD_NUMBER: _ClassVar[int]
    FAILED_CONDITIONS_FIELD_NUMBER: _ClassVar[int]
    REPEATED_FIELD_NUMBER: _ClassVar[int]
    COUNTS_FIELD_NUMBER: _ClassVar[int]
    KEY_SCANS_FIELD_NUMBER: _ClassVar[int]
    applied: bool
    version: int
    stamp: int
    values: _containers.RepeatedCompositeFieldContainer[GetResponse]
    failed_conditions: _containers.RepeatedScalarFieldContainer[int]
    repeated: bool
    counts: _containers.RepeatedScalarFieldContainer[int]
    key_scans: _containers.RepeatedCompositeFieldContainer[Keys]
    def __init__(self, applied: _Optional[bool] = ..., version: _Optional[int] = ..., stamp: _Optional[int] = ..., values: _Optional[_Iterable[_Union[GetResponse, _Mapping]]] = ..., failed_conditions: _Optional[_Iterable[int]] = ..., repeated: _Optional[bool] = ..., counts: _Optional[_Iterable[int]] = ..., key_scans: _Optional[_Iterable[_Union[Keys, _Mapping]]] = ...) -> None: ...

class Keys(_message.Message):
    __slots__ = ("keys",)
    KEYS_FIELD_NUMBER: _ClassVar[int]
    keys: _containers.RepeatedScalarFieldContainer[bytes]
    def __init__(self, keys: _Optional[_Iterable[bytes]] = ...) -> None: ...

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

class GrantLeaseRequest(_message.Message):
    __slots__ = ("ttl_ms",)
    TTL_MS_FIELD_NUMBER: _ClassVar[int]
    ttl_ms: int
    def __init__(self, ttl_ms: _Optional[int] = ...) -> None: ...

class GrantLeaseResponse(_message.Message):
    __slots__ = ("lease",)
    LEASE_FIELD_NUMBER: _ClassVar[int]
    lease: int
    def __init__(self, lease: _Optional[int] = ...) -> None: ...

class RenewLeaseRequest(_message.Message):
    __slots__ = ("lease",)
    LEASE_FIELD_NUMBER: _ClassVar[int]
    lease: int
    def __init__(self, lease: _Optional[int] = ...) -> None: ...

class RenewLeaseResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class RevokeLeaseRequest(_message.Message):
    __slots__ = ("lease",)
    LEASE_FIELD_NUMBER: _ClassVar[int]
    lease: int
    def __init__(self, lease: _Optional[int] = ...) -> None: ...

class RevokeLeaseResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class LockRequest(_message.Message):
    __slots__ = ("name", "lease", "wait_ms")
    NAME_FIELD_NUMBER: _ClassVar[int]
    LEASE_FIELD_NUMBER: _ClassVar[int]
    WAIT_MS_FIELD_NUMBER: _ClassVar[int]
    name: bytes
    lease: int
    wait_ms: int
    def __init__(self, name: _Optional[bytes] = ..., lease: _Optional[int] = ..., wait_ms: _Optional[int] = ...) -> None: ...

class LockResponse(_message.Message):
    __slots__ = ("fence",)
    FENCE_FIELD_NUMBER: _ClassVar[int]
    fence: int
    def __init__(self, fence: _Optional[int] = ...) -> None: ...

class ClaimRequest(_message.Message):
    __slots__ = ("queue", "wait_ms", "hold")
    QUEUE_FIELD_NUMBER: _ClassVar[int]
    WAIT_MS_FIELD_NUMBER: _ClassVar[int]
    HOLD_FIELD_NUMBER: _ClassVar[int]
    queue: bytes
    wait_ms: int
    hold: Lasting
    def __init__(self, queue: _Optional[bytes] = ..., wait_ms: _Optional[int] = ..., hold: _Optional[_Union[Lasting, _Mapping]] = ...) -> None: ...

class ClaimResponse(_message.Message):
    __slots__ = ("job",)
    JOB_FIELD_NUMBER: _ClassVar[int]
    job: Job
    def __init__(self, job: _Optional[_Union[Job, _Mapping]] = ...) -> None: ...

class Job(_message.Message):
    __slots__ = ("id", "value")
    ID_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    id: str
    value: bytes
    def __init__(self, id: _Optional[str] = ..., value: _Optional[bytes] = ...) -> None: ...
