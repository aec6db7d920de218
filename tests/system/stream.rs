//! `Transact` and `GetMany`, message by message.

use std::time::{Duration, Instant};

use futures::stream::{self, StreamExt};
use ordino_proto::v1::transact_request::Call;
use ordino_proto::v1::transact_response::Answer;
use ordino_proto::v1::*;
use tonic::{Code, Streaming};

use crate::support::{Client, Proxy, Server, Tokens, eventually};

/// Sends all the calls without waiting, and keeps the stream open.
async fn send(client: &Client, calls: Vec<Option<Call>>) -> Streaming<TransactResponse> {
    let requests =
        stream::iter(calls).map(|call| TransactRequest { call }).chain(stream::pending());
    client.kv().transact(requests).await.unwrap().into_inner()
}

async fn answers(stream: &mut Streaming<TransactResponse>, count: usize) -> Vec<String> {
    let describe = |response: Result<TransactResponse, _>| match response.unwrap().answer.unwrap() {
        Answer::Failure(failure) => failure.reason,
        Answer::Get(GetResponse { value: Some(value), .. }) => {
            String::from_utf8(value.into()).unwrap()
        }
        Answer::Get(_) => "none".into(),
        _ => "ok".into(),
    };
    stream.take(count).map(describe).collect().await
}

fn begin() -> Option<Call> {
    Some(Call::Begin(BeginRequest::default()))
}

fn get(key: &'static str) -> Option<Call> {
    Some(Call::Get(GetRequest { key: key.into(), ..Default::default() }))
}

fn put(key: &'static str) -> Option<Call> {
    Some(Call::Put(PutRequest { key: key.into(), value: "put".into(), ..Default::default() }))
}

fn commit() -> Option<Call> {
    Some(Call::Commit(CommitRequest::default()))
}

#[tokio::test]
async fn a_failure_ends_the_transaction_and_the_stream_goes_on() {
    let server = Server::start("serve", "memory:", &["--max-transactions=1"]).await;
    let (invalid, none_open) = ("INVALID_ARGUMENT", "NO_SUCH_TRANSACTION");
    let script = [
        vec![(get("a"), none_open)],
        vec![(begin(), "ok"), (put("a"), "ok"), (put(""), invalid), (commit(), invalid)],
        vec![(begin(), "ok"), (put("a"), "ok"), (None, invalid), (commit(), invalid)],
        vec![(begin(), "ok"), (put("a"), "ok")],
        vec![
            (begin(), "ok"),
            (get("a"), "none"),
            (put("b"), "ok"),
            (commit(), "ok"),
            (commit(), "ok"),
            (get("a"), none_open),
        ],
        vec![(begin(), "ok"), (get("b"), "put")],
    ];
    let (calls, expected): (Vec<_>, Vec<_>) = script.concat().into_iter().unzip();
    let mut stream = send(&server.client(), calls).await;
    assert_eq!(answers(&mut stream, expected.len()).await, expected);
}

#[tokio::test]
async fn a_transaction_rolls_back_when_its_client_goes_away() {
    let flags = ["--max-transactions=1", "--idle-timeout=1h"];
    let server = Server::start("serve", "memory:", &flags).await;
    let proxy = Proxy::to(server.port).await;
    let mut stream =
        send(&Client::new(&format!("127.0.0.1:{}", proxy.port)), vec![begin(), put("a")]).await;
    assert_eq!(answers(&mut stream, 2).await, ["ok", "ok"]);
    assert!(server.client().begin().await.is_err());
    proxy.cut_all();
    eventually("its seat is free", async || matches!(server.client().get("a").await, Ok(None)))
        .await;
}

#[tokio::test]
async fn get_many_stops_before_its_answer_is_too_large() {
    let server = Server::start("serve", "memory:", &[]).await;
    let mut txn = server.client().begin().await.unwrap();
    txn.put("large", "v".repeat(2 << 20)).await.unwrap();
    txn.put("small", "v").await.unwrap();
    let mut sizes = async |keys: &[&'static str]| {
        let keys = keys.iter().map(|&key| key.into()).collect();
        let request = GetManyRequest { txn: txn.id.clone(), keys, ..Default::default() };
        let values = txn.kv.get_many(request).await?.into_inner().values;
        Ok::<_, tonic::Status>(Vec::from_iter(
            values.into_iter().map(|found| Some(found.value?.len())),
        ))
    };
    assert_eq!(sizes(&[]).await.unwrap(), []);
    assert_eq!(
        sizes(&["small", "absent", "large", "large"]).await.unwrap(),
        [Some(1), None, Some(2 << 20)]
    );
    assert!(sizes(&vec!["absent"; 3_000_000]).await.unwrap().len() < 3_000_000);
    assert_eq!(sizes(&["small", ""]).await.unwrap_err().code(), tonic::Code::InvalidArgument);
}

/// Python's `grpc.aio` loses a refusal that arrives before the client has written its first request.
#[tokio::test]
async fn a_refusal_waits_a_second_for_the_first_request() {
    let tokens = Tokens::default();
    tokens.add("admin --admin");
    let guarded = Server::start("serve", "memory:", &[&tokens.flag()]).await;
    let store = Server::start("store", "memory:", &[]).await;
    for (server, code) in [(guarded, Code::Unauthenticated), (store, Code::Unimplemented)] {
        let started = Instant::now();
        let refusal = server.client().kv().transact(stream::pending()).await.unwrap_err();
        assert_eq!(refusal.code(), code);
        assert!(started.elapsed() >= Duration::from_secs(1));
    }
}

#[tokio::test]
async fn a_write_takes_the_id_that_its_stream_gave_once_and_only_if_it_was_not_resolved() {
    let server = Server::start("serve", "memory:", &[]).await;
    let (client, (calls, queued)) = (server.client(), futures::channel::mpsc::unbounded());
    let mut stream = client.kv().transact(queued).await.unwrap().into_inner();
    let mut call = async |call| {
        calls.unbounded_send(TransactRequest { call: Some(call) }).unwrap();
        match stream.message().await.unwrap().unwrap().answer.unwrap() {
            Answer::Begin(BeginResponse { next_txn, .. })
            | Answer::Write(WriteResponse { next_txn, .. }) => Ok(next_txn),
            Answer::Failure(failure) => Err(failure.reason),
            other => panic!("{other:?}"),
        }
    };
    let write = |txn: &str, value: &'static str| {
        let writes = vec![Write { key: "key".into(), value: Some(value.into()) }];
        Call::Write(WriteRequest { txn: txn.into(), writes, ..Default::default() })
    };
    let begin = Call::Begin(BeginRequest { optimistic: true, ..Default::default() });
    let first = call(begin).await.unwrap();
    let second = call(write(&first, "once")).await.unwrap();
    assert_eq!(client.resolve(&first).await.unwrap().outcome(), Outcome::Committed);
    assert_eq!(call(write(&first, "twice")).await.unwrap_err(), "INVALID_ARGUMENT");
    assert_eq!(client.resolve(&second).await.unwrap().outcome(), Outcome::Aborted);
    assert_eq!(call(write(&second, "late")).await.unwrap_err(), "ABORTED");
    assert_eq!(client.get("key").await.unwrap().unwrap(), "once");
}
