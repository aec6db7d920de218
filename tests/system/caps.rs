//! The caps on the resources that callers hold, both for a whole node and for one token.

use std::fmt::Debug;

use ordino_proto::v1::{ScanRequest, WatchRequest};
use tonic::{Code, Status};

use crate::raw;
use crate::support::{Client, Server, Tokens, connect, eventually, reason};

/// A node on which a flag sets a cap, either for all callers or for one token.
struct Capped {
    node: Server,
    _tokens: Tokens,
    token: String,
    other: String,
    is_for_token: bool,
}

impl Capped {
    async fn for_node_and_token(flag: &str) -> [Self; 2] {
        let start = async |is_for_token| {
            let (tokens, flags) = (Tokens::default(), [flag]);
            let (token_flags, node_flags) = flags.split_at(usize::from(is_for_token));
            let token = tokens.add(&[&["capped --write="], token_flags].concat().join(" "));
            let (other, file) = (tokens.add("other --write="), tokens.flag());
            let node = Server::start("serve", "memory:", &[&[&*file], node_flags].concat()).await;
            Self { node, _tokens: tokens, token, other, is_for_token }
        };
        [start(false).await, start(true).await]
    }

    /// A client with the capped token, on a new connection.
    fn client(&self) -> Client {
        self.node.client().with_token(&self.token)
    }

    /// Checks that `call` is refused for the capped token. The other token must be refused only if the cap
    /// applies to the whole node.
    async fn is_full<T: Debug>(
        &self,
        what: &str,
        limit: usize,
        call: impl AsyncFn(Client) -> Result<T, Status>,
    ) {
        let status = call(self.client()).await.unwrap_err();
        assert_eq!((status.code(), &*reason(&status)), (Code::ResourceExhausted, "OVERLOADED"));
        let whose = if self.is_for_token { " of the token capped" } else { "" };
        let expected = format!("the limit on {what}{whose} is {limit}, and this would make ");
        assert!(status.message().starts_with(&expected), "{status}");
        assert_eq!(
            call(self.node.client().with_token(&self.other)).await.is_ok(),
            self.is_for_token
        );
        assert!(self.node.client().is_serving().await);
    }
}

#[tokio::test]
async fn open_transactions() {
    for capped in Capped::for_node_and_token("--max-transactions=2").await {
        let client = capped.client();
        let (mut first, _second) = (client.begin().await.unwrap(), client.begin().await.unwrap());
        capped.is_full("open transactions", 2, async |client| client.get("k").await).await;
        first.rollback().await.and(client.put("k", "").await).unwrap();
    }
}

#[tokio::test]
async fn watchers() {
    for capped in Capped::for_node_and_token("--max-watchers=1").await {
        let watch = async |client: Client| client.kv().watch(WatchRequest::default()).await;
        let only = watch(capped.client()).await.unwrap();
        capped.is_full("watchers", 1, watch).await;
        drop(only);
        eventually("there is room", async || watch(capped.client()).await.is_ok()).await;
    }
}

#[tokio::test]
async fn connections() {
    for capped in Capped::for_node_and_token("--max-connections=2").await {
        let (first, second) = (capped.client(), capped.client());
        first.put("k", "").await.and(second.put("k", "").await).unwrap();
        capped.is_full("connections", 2, async |client| client.get("k").await).await;
        first.get("k").await.unwrap();
        drop(first);
        eventually("there is room", async || capped.client().get("k").await.is_ok()).await;
    }
}

#[tokio::test]
async fn the_bytes_of_writes_and_of_reads() {
    let half = "v".repeat(512 << 10);
    for capped in Capped::for_node_and_token("--max-buffered=4MiB").await {
        let mut txn = capped.client().begin().await.unwrap();
        // Each value counts twice towards the cap while its put is in progress.
        for key in 0..6 {
            txn.put(&key.to_string(), &half).await.unwrap();
        }
        let put = async |client: Client| client.put("more", half.repeat(2)).await;
        capped.is_full("buffered bytes", 4 << 20, put).await;
        assert_eq!(txn.put("6", &half).await.unwrap_err().code(), Code::ResourceExhausted);
        txn.commit().await.unwrap();
        assert_eq!(capped.client().get("5").await.unwrap().unwrap().len(), half.len());
        assert_eq!(capped.client().get("6").await.unwrap(), None);

        let (mut txn, mut reads) = (capped.client().begin().await.unwrap(), 0);
        while txn.get(&format!("{reads:2000}")).await.is_ok() {
            reads += 1;
            assert!(reads < 2100);
        }
        assert!(reads > 2000);
        txn.rollback().await.and(put(capped.client()).await).unwrap();
    }
}

#[tokio::test]
async fn the_bytes_of_answers_that_go_unread() {
    for capped in Capped::for_node_and_token("--max-buffered=5MiB").await {
        let large = "v".repeat(2 << 20);
        for key in 0..6 {
            capped.client().put(&key.to_string(), &large).await.unwrap();
        }
        let mut unread = Vec::new();
        for _ in 0..2 {
            let mut txn = capped.client().begin().await.unwrap();
            unread.push(
                txn.kv.scan(ScanRequest { txn: txn.id, ..Default::default() }).await.unwrap(),
            );
        }
        let get = async |client: Client| client.get("0").await.map(drop);
        capped.is_full("buffered bytes", 5 << 20, get).await;
        drop(unread);
        eventually("there is room", async || get(capped.client()).await.is_ok()).await;
    }
}

#[tokio::test]
async fn an_idle_stream_gives_its_buffers_back() {
    let node =
        Server::start("serve", "memory:", &["--max-buffered=3MiB", "--idle-timeout=1s"]).await;
    // A request with one field, whose number no release uses.
    let large = [&[0xfa, 0x7f, 0x80, 0x80, 0x80, 1][..], &vec![0; 2 << 20]].concat();
    let stream =
        raw::start(&node.client(), "/ordino.v1.Kv/Transact", raw::framed(&large), false).await;
    assert_eq!(raw::answers(stream, 2).await.unwrap().len(), 1);
    let client = node.client();
    eventually("there is room", async || client.put("k", "v".repeat(2 << 20)).await.is_ok()).await;
}

#[tokio::test]
async fn a_transaction_on_such_a_stream_expires_as_any_other_does() {
    let node = Server::start(
        "serve",
        "memory:",
        &["--max-transactions=1", "--idle-timeout=1s", "--max-buffered=400KiB"],
    )
    .await;
    let client = connect(std::slice::from_ref(&node)).await;
    let mut txn = client.begin().await.unwrap();
    txn.put("k", vec![0; 100_000]).and(txn.scan(ordino_client::Scan::all()).await).unwrap();
    eventually("it has expired", async || node.client().get("k").await.is_ok()).await;
    assert_eq!(txn.commit().await.unwrap_err().kind(), ordino_client::ErrorKind::Aborted);
}

#[tokio::test]
async fn the_page_that_a_watcher_is_on() {
    let tokens = Tokens::default();
    let (writer, watcher) =
        (tokens.add("writer --write="), tokens.add("watcher --read= --max-buffered=4MiB"));
    let node = Server::start("serve", "memory:", &[&tokens.flag()]).await;
    let mut watch =
        node.client().with_token(&watcher).kv().watch(WatchRequest::default()).await.unwrap();
    let mut txn = node.client().with_token(&writer).begin().await.unwrap();
    txn.commit_with((0..2500).map(|key| (format!("{key:2000}"), String::new()))).await.unwrap();
    let ended = loop {
        match watch.get_mut().message().await {
            Ok(mark) => assert_eq!(mark.unwrap().writes.len(), 0),
            Err(status) => break status,
        }
    };
    assert_eq!(ended.code(), Code::ResourceExhausted);
}

#[tokio::test]
async fn a_request_that_would_decode_to_gigabytes_is_refused_first() {
    let mut node = Server::start("serve", "memory:", &[]).await;
    let empty_keys = raw::framed(&[2 << 3 | 2, 0].repeat(15 << 20));
    let response = raw::start(&node.client(), "/ordino.v1.Kv/GetMany", empty_keys, true).await;
    assert_eq!(raw::answers(response, 1).await.unwrap_err().code(), Code::ResourceExhausted);
    assert!(node.process.memory().1 < 200.0, "its peak was {} MiB", node.process.memory().1);
}
