//! Tests what a token can see, what it owns, and what happens when the tokens file changes.

use std::fs;

use ordino_client::{ErrorKind, Execute, Options, Scan, Watch};
use ordino_proto::v1::{Outcome, ScanRequest};
use tonic::Code;

use crate::command_line::{fails, succeeds};
use crate::support::{
    Cluster, Server, Store, Tokens, commits, eventually, on, ordino, refusal, write,
};

pub async fn connect(node: &Server, token: &str) -> ordino_client::Client {
    let mut options = Options::default();
    options.token = Some(token.into());
    ordino_client::Client::connect_with([&node.address], options).await.unwrap()
}

#[tokio::test]
async fn scans_and_watches_show_only_what_is_granted() {
    let tokens = Tokens::default();
    let (all, some) =
        (tokens.add("all --write="), tokens.add("some --read=b/ --read=b/1 --write=d/"));
    let node = Server::start("serve", "memory:", &[&tokens.flag()]).await;
    let (writer, reader) = (connect(&node, &all).await, connect(&node, &some).await);
    let mut watcher = reader.watch(Watch::all()).await.unwrap();
    write(&writer, [("c/0", Some("hidden"))]).await;
    write(&writer, ["a", "b", "b/1", "b/2", "c/1", "d/1", "d/2", "e"].map(|key| (key, Some(""))))
        .await;

    let seen = loop {
        let writes = watcher.next().await.unwrap().writes;
        if !writes.is_empty() {
            break Vec::from_iter(writes.into_iter().map(|(key, _)| key));
        }
    };
    assert_eq!(seen, ["b/1", "b/2", "d/1", "d/2"]);
    for (prefix, start, limit, reverse, expected) in [
        ("", "", 99, false, "b/1 b/2 d/1 d/2"),
        ("", "", 3, true, "d/2 d/1 b/2"),
        ("", "b/2", 2, false, "b/2 d/1"),
        ("", "c", 99, true, "d/2 d/1"),
        ("b", "", 99, false, "b/1 b/2"),
        ("d/2", "", 99, false, "d/2"),
    ] {
        let scan = Scan::prefix(prefix).from(start).limit(limit as usize);
        let mut txn = reader.begin().await.unwrap();
        let streamed = txn.scan(if reverse { scan.reverse() } else { scan }).await.unwrap();
        let (prefix, start) = (prefix.into(), start.into());
        let mut txn = node.client().with_token(&some).begin().await.unwrap();
        let alone =
            txn.scan_with(ScanRequest { prefix, start, limit, reverse, ..Default::default() });
        let alone = Vec::from_iter(alone.await.unwrap().into_iter().map(|(key, _)| key));
        assert_eq!(alone.join(" "), expected);
        assert!(streamed.iter().map(|(key, _)| key).eq(&alone));
    }

    // A write to a key that the token cannot see does not conflict with the token's scan.
    let mut txn = reader.begin().await.unwrap();
    txn.scan(Scan::all()).await.and(txn.put("d/3", "")).unwrap();
    write(&writer, [("c/2", Some(""))]).await;
    txn.commit().await.unwrap();
}

#[tokio::test]
async fn a_conflict_names_a_key_only_if_that_is_granted() {
    let tokens = Tokens::default();
    let (all, some) = (tokens.add("all --write="), tokens.add("some --write=a/ --write=c/"));
    let node = Server::start("serve", "memory:", &[&tokens.flag()]).await;
    let (writer, loser) = (connect(&node, &all).await, connect(&node, &some).await);
    for (written, named) in [("a/0000", true), ("b/secret", false)] {
        let mut txn = loser.begin().await.unwrap();
        // With this many ranges, the node merges neighbouring ranges in pairs. The last range in a/ is merged
        // with the first range in c/.
        for number in 0..513 {
            for side in ["a", "c"] {
                txn.scan(Scan::prefix(format!("{side}/{:04}", 2 * number))).await.unwrap();
            }
        }
        write(&writer, [(written, Some(""))]).await;
        txn.put("a/x", "").unwrap();
        let conflict = txn.commit().await.unwrap_err();
        assert_eq!(conflict.kind(), ErrorKind::Conflict);
        assert_eq!(conflict.key(), named.then_some(written.as_bytes()));
        assert_eq!(conflict.to_string().contains(written), named);
    }
}

#[tokio::test]
async fn transactions_and_idempotency_keys_are_a_tokens_own_on_every_node() {
    let tokens = Tokens::default();
    let [ana, bo, next_ana] =
        ["ana", "bo", "ana"].map(|name| tokens.add(&format!("{name} --write=")));
    let cluster = Cluster::start(Store::redis(), 2, &[&tokens.flag()]).await;
    let (as_ana, as_bo) = (cluster.client(1).with_token(&ana), cluster.client(1).with_token(&bo));
    let mut txn = cluster.client(0).with_token(&ana).begin().await.unwrap();
    let (uuid, signature) = (&txn.id[..36], &as_bo.begin().await.unwrap().id[36..]);
    for id in [&txn.id, uuid, &format!("{uuid}{signature}")] {
        assert_eq!(as_bo.resolve(id).await.unwrap_err().code(), Code::PermissionDenied);
    }
    txn.commit_with([("k".into(), "".into())]).await.unwrap();
    assert_eq!(as_ana.resolve(&txn.id).await.unwrap().outcome(), Outcome::Committed);

    let order = Execute::default().put("order", "").idempotency_key("order 7");
    for (token, is_repeat) in [(ana, false), (bo, false), (next_ana, true)] {
        let executed = connect(&cluster.nodes[1], &token).await.execute(order.clone()).await;
        assert_eq!(executed.unwrap().repeated, is_repeat);
    }
}

#[tokio::test]
async fn a_change_to_the_file_takes_effect_on_what_is_open() {
    let tokens = Tokens::default();
    let [kept, revoked, narrowed] =
        ["kept --write=", "revoked --write=", "narrowed --write=app/"].map(|it| tokens.add(it));
    let flags = [&tokens.flag(), "--max-transactions=3", "--idle-timeout=1h"];
    let mut node = Server::start("serve", "memory:", &flags).await;
    let mut watcher = connect(&node, &revoked).await.watch(Watch::all()).await.unwrap();
    let [kept, revoked, narrowed] =
        [kept, revoked, narrowed].map(|it| node.client().with_token(&it));
    let (mut goes_on, mut ends) = (kept.begin().await.unwrap(), narrowed.begin().await.unwrap());
    ends.put("app/k", "").await.and(revoked.begin().await).unwrap();

    tokens.revoke("revoked");
    tokens.edit("write = [\"app/\"]", "read = [\"app/\"]");
    let added = node.client().with_token(&tokens.add("added --write="));
    eventually("the new token works, in a seat that was freed", async || {
        added.put("k", 1).await.is_ok()
    })
    .await;
    assert_eq!(revoked.get("k").await.unwrap_err().code(), Code::Unauthenticated);
    assert_eq!(ends.commit().await.unwrap_err().code(), Code::FailedPrecondition);
    eventually("it may only read", async || {
        narrowed.put("app/k", "").await.is_err_and(|it| it.code() == Code::PermissionDenied)
    })
    .await;
    let ended = loop {
        match watcher.next().await {
            Ok(change) => assert_eq!(change.writes, []),
            Err(error) => break error,
        }
    };
    assert_eq!(ended.kind(), ErrorKind::Denied);

    tokens.edit("name = \"kept\"", "name = ");
    assert!(
        node.process.wait_for("tokens.toml, line 2").ends_with("keeping the previous contents")
    );
    fs::remove_file(tokens.path()).unwrap();
    node.process.wait_for("cannot read");
    goes_on.commit_with([("k".into(), "2".into())]).await.unwrap();
    assert_eq!(node.client().get("k").await.unwrap_err().code(), Code::Unauthenticated);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_store_takes_only_admins_and_so_does_a_restore() {
    let (tokens, folder) = (Tokens::default(), tempfile::TempDir::new().unwrap());
    let (admin, user) = (tokens.add("admin --admin"), tokens.add("user --write="));
    let store = Server::start("store", "memory:", &[&tokens.flag()]).await;
    let url = |token: &str| format!("store://:{token}@{}", store.address);
    refusal(&format!("store://{}", store.address), "asks for a bearer token").await;
    refusal(&url("hunter2"), "does not know that token").await;
    refusal(&url(&user), "no grant for admin calls").await;
    commits(&url(&admin)).await;

    let token_file = folder.path().join("token");
    fs::write(&token_file, format!("{admin}\n")).unwrap();
    let from_file = format!("store://{}?token_file={}", store.address, token_file.display());
    let mut node = Server::start("serve", &from_file, &[&tokens.flag()]).await;
    let backup = folder.path().join("backup").display().to_string();
    fails(on(&node, &["backup", &backup]), "set ORDINO_TOKEN");
    fails(on(&node, &["backup", &backup, "--token", &user]), "no grant for admin calls");
    succeeds(on(&node, &["backup", &backup, "--token", &admin]));
    let restore =
        |token| ordino(&["restore", &backup, "--namespace=copy", "--repository", &url(token)]);
    assert!(!fails(restore(&user), "no grant for admin calls").contains(&user));
    succeeds(restore(&admin));

    fs::write(&token_file, tokens.add("next --admin")).unwrap();
    tokens.revoke("admin");
    node.process.wait_for("reloaded the tokens");
    let old = store.client().with_token(&admin);
    eventually("the store has reloaded", async || {
        old.begin().await.is_err_and(|status| status.code() == Code::Unauthenticated)
    })
    .await;
    let client = node.client().with_token(&user);
    eventually("the node has read its new token", async || client.put("k", "").await.is_ok()).await;
}

#[test]
fn token_new_stores_a_hash_and_spoils_no_file() {
    let tokens = Tokens::default();
    let new = |words: &[&str]| ordino(&[&["token", "new", &tokens.flag()], words].concat());
    fs::write(tokens.path(), "# ours").unwrap();
    let made: Vec<_> = std::thread::scope(|scope| {
        let makers = Vec::from_iter((0..8).map(|_| scope.spawn(|| tokens.add("a --read=a\\xff"))));
        makers.into_iter().map(|maker| maker.join().unwrap()).collect()
    });
    let text = fs::read_to_string(tokens.path()).unwrap();
    assert!(text.starts_with("# ours\n\n[[token]]\n") && text.matches("sha256").count() == 8);
    assert!(made.iter().all(|token| token.len() == 50 && !text.contains(&token[7..])));

    fails(new(&["two words", "--admin"]), "a token's name");
    fails(new(&["a", "--admin", "--max-buffered=lots"]), "write a size");
    assert_eq!(fs::read_to_string(tokens.path()).unwrap(), text);
    for (content, why) in
        [("[[token]]\n", "line 1"), ("token = []", "line 3"), ("#\0\n\0", "UTF-16")]
    {
        fs::write(tokens.path(), content).unwrap();
        fails(new(&["a", "--admin"]), why);
        assert_eq!(fs::read_to_string(tokens.path()).unwrap(), content);
    }
}

/// The server refuses to start before it binds a port. `scripts/test-compose` tests servers that
/// do listen beyond loopback.
#[test]
fn a_server_that_would_be_open_to_all_refuses_to_start() {
    for role in ["serve", "node", "store"] {
        for listen in ["0.0.0.0:0", "[::]:0"] {
            let command = ordino(&[role, "--repository=memory:", "--listen", listen]);
            fails(command, "--allow-unauthenticated");
        }
        fails(ordino(&[role, "--repository=memory:", "--tokens=/no/such/file"]), "cannot read");
    }
}

#[test]
fn the_list_shows_each_tokens_grants_and_caps_but_no_token() {
    let tokens = Tokens::default();
    let made = [
        tokens.add("shop --write cart/ --read price/ --read \\x1b[2J --max-transactions 5"),
        tokens.add("operator --admin --read="),
    ];
    let listed = crate::command_line::succeeds(ordino(&["token", "list", &tokens.flag()]));
    let cells = |line: &str| {
        Vec::from_iter(
            line.split("  ").map(str::trim).filter(|it| !it.is_empty()).map(String::from),
        )
    };
    let mut rows = Vec::from_iter(listed.lines().skip(1).map(cells));
    let file = std::fs::read_to_string(tokens.path()).unwrap();
    assert!(rows.iter_mut().all(|row| file.contains(&row.remove(1))));
    assert_eq!(
        rows,
        [
            ["shop", "no", r#""price/" "\x1b[2J""#, r#""cart/""#, "transactions=5"],
            ["operator", "yes", r#""""#, "-", "-"]
        ]
    );
    assert!(made.iter().all(|token| !listed.contains(token)));

    let as_json =
        crate::command_line::succeeds(ordino(&["token", "list", "--json", &tokens.flag()]));
    assert_eq!(crate::support::json_lines(&as_json)[0]["write"], serde_json::json!(["cart/"]));
    tokens.edit("admin", "amdin");
    crate::command_line::fails(ordino(&["token", "list", &tokens.flag()]), "unknown field `amdin`");
}
