//! Tries every gRPC call with every kind of token.

use std::collections::BTreeSet;

use ordino_proto::v1::condition::Test;
use ordino_proto::v1::operation::Kind;
use ordino_proto::v1::transact_response::Answer;
use ordino_proto::v1::*;
use ordino_proto::{store, v1};
use prost::Message;
use tonic::Code::{self, Ok as Yes, PermissionDenied as No, Unauthenticated};
use tonic_reflection::pb as reflection;

use crate::raw::{self, framed};
use crate::support::{Client, Server, Tokens, reason};

/// A call's path; a function that builds its request from a transaction id; and the codes that two tokens
/// should get. The first token may only read `app/`, and the second may write only `other/`.
type Row = (&'static str, fn(String) -> Vec<u8>, [Code; 2]);

const KEY: bytes::Bytes = bytes::Bytes::from_static(b"app/k");

fn writes() -> Vec<Write> {
    vec![Write { key: KEY, value: Some("changed".into()) }]
}

fn execute(conditions: Vec<Condition>, reads: Vec<bytes::Bytes>, writes: Vec<Write>) -> Vec<u8> {
    ExecuteRequest { conditions, reads, writes, ..Default::default() }.encode_to_vec()
}

fn range() -> Range {
    Range { prefix: KEY, ..Default::default() }
}

fn apply(txn: String, kind: Kind) -> Vec<u8> {
    ApplyRequest { txn, operations: vec![Operation { kind: Some(kind) }] }.encode_to_vec()
}

#[rustfmt::skip]
const TABLE: &[Row] = &[
    ("ordino.v1.Kv/Begin", |_| vec![], [Yes, Yes]),
    ("ordino.v1.Kv/Get", |txn| GetRequest { txn, key: KEY, mode: 0 }.encode_to_vec(), [Yes, No]),
    ("ordino.v1.Kv/GetMany", |txn| GetManyRequest { txn, keys: vec![KEY], mode: 0 }.encode_to_vec(), [Yes, No]),
    ("ordino.v1.Kv/Scan", |txn| ScanRequest { txn, prefix: KEY, ..Default::default() }.encode_to_vec(), [Yes, No]),
    ("ordino.v1.Kv/Put", |txn| PutRequest { txn, key: KEY, value: KEY }.encode_to_vec(), [No, No]),
    ("ordino.v1.Kv/Delete", |txn| DeleteRequest { txn, key: KEY }.encode_to_vec(), [No, No]),
    ("ordino.v1.Kv/Count", |txn| ScanRequest { txn, prefix: KEY, ..Default::default() }.encode_to_vec(), [Yes, No]),
    ("ordino.v1.Kv/Apply", |txn| apply(txn, Kind::Put(PutOperation { key: KEY, ..Default::default() })), [No, No]),
    ("ordino.v1.Kv/Apply", |txn| apply(txn, Kind::Delete(KEY)), [No, No]),
    ("ordino.v1.Kv/Apply", |txn| apply(txn, Kind::DeleteRange(range())), [No, No]),
    ("ordino.v1.Kv/Apply", |txn| apply(txn, Kind::Add(AddOperation { key: KEY, ..Default::default() })), [No, No]),
    ("ordino.v1.Kv/Apply", |txn| apply(txn, Kind::Min(LimitOperation { key: KEY, limit: 0 })), [No, No]),
    ("ordino.v1.Kv/Apply", |txn| apply(txn, Kind::Max(LimitOperation { key: KEY, limit: 0 })), [No, No]),
    ("ordino.v1.Kv/Apply", |txn| apply(txn, Kind::Append(AppendOperation { prefix: KEY, value: KEY })), [No, No]),
    ("ordino.v1.Kv/Apply", |txn| apply(txn, Kind::Push(PushOperation { queue: KEY, value: KEY })), [No, No]),
    ("ordino.v1.Kv/Apply", |txn| apply(txn, Kind::Acknowledge(AcknowledgeOperation { queue: KEY, job: format!("{:026}@1", 0) })), [No, No]),
    ("ordino.v1.Kv/Apply", |txn| apply(txn, Kind::RequireLock(RequireLockOperation { name: KEY, fence: 1 })), [Yes, No]),
    ("ordino.v1.Kv/GrantLease", |_| GrantLeaseRequest { ttl_ms: 1000 }.encode_to_vec(), [No, Yes]),
    // There is no lease 0, so these two calls get as far as they can.
    ("ordino.v1.Kv/RenewLease", |_| vec![], [No, Yes]),
    ("ordino.v1.Kv/Lock", |_| LockRequest { name: KEY, ..Default::default() }.encode_to_vec(), [No, No]),
    ("ordino.v1.Kv/RevokeLease", |_| vec![], [No, Yes]),
    ("ordino.v1.Kv/Claim", |_| ClaimRequest { queue: KEY, ..Default::default() }.encode_to_vec(), [No, No]),
    ("ordino.v1.Kv/Execute", |_| ExecuteRequest { counts: vec![range()], ..Default::default() }.encode_to_vec(), [Yes, No]),
    ("ordino.v1.Kv/Execute", |_| ExecuteRequest { key_scans: vec![range()], ..Default::default() }.encode_to_vec(), [Yes, No]),
    ("ordino.v1.Kv/Execute", |_| ExecuteRequest { operations: vec![Operation { kind: Some(Kind::DeleteRange(range())) }], ..Default::default() }.encode_to_vec(), [No, No]),
    ("ordino.v1.Kv/ReleaseReads", |txn| ReleaseReadsRequest { txn }.encode_to_vec(), [Yes, Yes]),
    ("ordino.v1.Kv/Commit", |txn| CommitRequest { txn, ..Default::default() }.encode_to_vec(), [Yes, Yes]),
    ("ordino.v1.Kv/Commit", |txn| CommitRequest { txn, writes: writes(), ..Default::default() }.encode_to_vec(), [No, No]),
    ("ordino.v1.Kv/Rollback", |txn| RollbackRequest { txn, ..Default::default() }.encode_to_vec(), [Yes, Yes]),
    // The test also sends on this stream every call that the stream can carry.
    ("ordino.v1.Kv/Transact", |_| vec![], [Yes, Yes]),
    ("ordino.v1.Kv/Resolve", |txn| ResolveRequest { txn }.encode_to_vec(), [Yes, Yes]),
    ("ordino.v1.Kv/Watch", |_| WatchRequest { prefix: KEY, ..Default::default() }.encode_to_vec(), [Yes, No]),
    ("ordino.v1.Kv/Execute", |_| execute(vec![Condition { key: KEY, test: Some(Test::Exists(true)) }], vec![], vec![]), [Yes, No]),
    ("ordino.v1.Kv/Execute", |_| execute(vec![], vec![KEY], vec![]), [Yes, No]),
    ("ordino.v1.Kv/Execute", |_| execute(vec![], vec![], writes()), [No, No]),
    ("ordino.v1.Kv/History", |_| HistoryRequest { key: KEY, limit: 0 }.encode_to_vec(), [Yes, No]),
    ("ordino.v1.Kv/VersionAt", |_| VersionAtRequest { time_ms: u64::MAX }.encode_to_vec(), [Yes, Yes]),
    ("ordino.v1.Admin/Status", |_| vec![], [No, No]),
    ("ordino.v1.Admin/Backup", |_| vec![], [No, No]),
    ("ordino.v1.Admin/Upgrade", |_| vec![], [No, No]),
    ("ordino.v1.Admin/SkipEtcdRevisions", |_| vec![], [No, No]),
    ("ordino.v1.Admin/CopyEtcd", |_| vec![], [No, No]),
    ("ordino.store.v1.Store/Read", |_| vec![], [No, No]),
    ("ordino.store.v1.Store/Write", |_| vec![], [No, No]),
    // The request is `list_services`.
    ("grpc.reflection.v1.ServerReflection/ServerReflectionInfo", |_| vec![7 << 3 | 2, 0], [Yes, Yes]),
    ("grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo", |_| vec![7 << 3 | 2, 0], [Yes, Yes]),
    ("grpc.health.v1.Health/Check", |_| vec![], [Yes, Yes]),
    ("grpc.health.v1.Health/Watch", |_| vec![], [Yes, Yes]),
];

const SERVED: [&[u8]; 5] = [
    v1::FILE_DESCRIPTOR_SET,
    store::FILE_DESCRIPTOR_SET,
    tonic_health::pb::FILE_DESCRIPTOR_SET,
    reflection::v1::FILE_DESCRIPTOR_SET,
    reflection::v1alpha::FILE_DESCRIPTOR_SET,
];

async fn call_directly(client: &Client, path: &str, request: &[u8]) -> Code {
    let response = raw::start(client, &format!("/{path}"), framed(request), true).await;
    raw::answers(response, 1)
        .await
        .err()
        .filter(|it| reason(it) != "EXPIRED")
        .map_or(Yes, |it| it.code())
}

/// Sends a begin on a `Transact` stream, and then `request` as the field with this number. Returns the code of
/// the response to `request`.
async fn on_a_stream(client: &Client, field: i32, request: &[u8]) -> Code {
    let wrap =
        |field: i32, it: &[u8]| framed(&[&[(field << 3 | 2) as u8, it.len() as u8], it].concat());
    let requests = [wrap(1, &[]), wrap(field, request)].concat();
    match raw::answers(raw::start(client, "/ordino.v1.Kv/Transact", requests, true).await, 2).await
    {
        Ok(answers) => match TransactResponse::decode(&answers[1][..]).unwrap().answer {
            Some(Answer::Failure(failure)) => failure.code.into(),
            _ => Yes,
        },
        Err(status) => status.code(),
    }
}

#[tokio::test]
async fn every_call_answers_each_token_as_the_table_says() {
    let (files, mut served) = (raw::files(&SERVED), BTreeSet::new());
    for (file, service) in
        files.iter().flat_map(|file| file.service.iter().map(move |it| (file, it)))
    {
        let path = |name| format!("{}.{}/{name}", file.package(), service.name());
        served.extend(service.method.iter().map(|method| path(method.name())));
    }
    assert_eq!(BTreeSet::from_iter(TABLE.iter().map(|row| row.0.to_owned())), served);
    let mut messages = files.iter().flat_map(|file| &file.message_type);
    let streamed = &messages.find(|message| message.name() == "TransactRequest").unwrap().field;
    let mut unstreamed = BTreeSet::from_iter(streamed.iter().map(|field| field.number()));

    let tokens = Tokens::default();
    let [reader, other, owner] =
        ["reader --read=app/", "other --write=other/", "owner --write=app/ --admin"]
            .map(|it| tokens.add(it));
    let wrong = Tokens::default().add("owner --write=app/ --admin");
    let node = Server::start("serve", "memory:", &[&tokens.flag()]).await;
    let store = Server::start("store", "memory:", &[&tokens.flag()]).await;
    let owners = node.client().with_token(&owner);
    owners.put("app/k", "first").await.unwrap();

    for token in [None, Some(&wrong), Some(&reader), Some(&other), Some(&owner)] {
        assert_eq!(owners.get("app/k").await.unwrap().unwrap(), "first");
        let is_known = token.is_some_and(|token| *token != wrong);
        for (path, request, answers) in TABLE {
            let expected = match token {
                _ if path.starts_with("grpc.health.") => Yes,
                Some(token) if *token == reader => answers[0],
                Some(token) if *token == other => answers[1],
                // A copy also needs a grant to write every key.
                Some(token) if *token == owner && path.ends_with("/CopyEtcd") => No,
                Some(token) if *token == owner => Yes,
                _ => Unauthenticated,
            };
            let server = if path.contains(".store.") { &store } else { &node };
            let client = token.map_or(server.client(), |token| server.client().with_token(token));
            let beginner =
                token.filter(|_| is_known).map_or(owners.clone(), |it| owners.with_token(it));
            let txn = beginner.begin().await.unwrap().id;
            assert_eq!(
                call_directly(&client, path, &request(txn)).await,
                expected,
                "{path} {token:?}"
            );

            let name = path.strip_prefix("ordino.v1.Kv/").unwrap_or("?");
            let carrier =
                streamed.iter().find(|it| it.name().replace('_', "") == name.to_lowercase());
            if let Some(field) = carrier.map(|field| field.number()) {
                let answer = on_a_stream(&client, field, &request(String::new())).await;
                assert_eq!(answer, expected, "{path} on a stream, {token:?}");
                unstreamed.remove(&field);
            }

            // Whatever a token's grants are, it may not use another token's transaction.
            let mut theirs = owners.begin().await.unwrap();
            if is_known
                && token != Some(&owner)
                && request(theirs.id.clone()) != request(String::new())
            {
                assert_eq!(
                    call_directly(&client, path, &request(theirs.id.clone())).await,
                    No,
                    "{path}"
                );
                theirs.commit_with([("app/untouched".into(), "".into())]).await.unwrap();
            }
        }
    }
    // A write has no call of its own, and the next test covers it.
    assert_eq!(unstreamed, BTreeSet::from([12]));
}

#[tokio::test]
async fn a_transaction_in_one_message_needs_the_same_grants() {
    let tokens = Tokens::default();
    let token = tokens.add("owner --write=app/");
    let node = Server::start("serve", "memory:", &[&tokens.flag()]).await;
    let client = crate::tokens::connect(&node, &token).await;
    for is_add in [false, true] {
        let write = async |key| {
            client
                .transact(async |txn| if is_add { txn.add(key, 1) } else { txn.put(key, "1") })
                .await
        };
        // The first transaction gets the id for the second.
        write("app/k").await.unwrap();
        assert_eq!(write("other").await.unwrap_err().kind(), ordino_client::ErrorKind::Denied);
    }
}
