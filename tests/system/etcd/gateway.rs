//! The JSON gateway, called with `curl`.

use std::process::Command;

use serde_json::{Value, json};

use super::one_node;
use crate::http::curl;
use crate::support::etcd::RealEtcd;
use crate::support::{Process, Tokens};

fn post(address: &str, path: &str, flags: &[&str], body: impl ToString) -> (u16, Value) {
    curl(&format!("http://{address}/v3/{path}"), flags, Some(&body.to_string()))
}

/// Removes what tells one server from another.
fn without_ids(mut answer: Value) -> Value {
    if let Some(fields) = answer.as_object_mut() {
        fields.retain(|name, _| !["cluster_id", "member_id", "raft_term"].contains(&&**name));
        fields.values_mut().for_each(|it| *it = without_ids(it.take()));
    }
    answer.as_array_mut().into_iter().flatten().for_each(|it| *it = without_ids(it.take()));
    answer
}

#[tokio::test]
async fn the_json_is_the_same_as_etcds() {
    let (etcd, (node, _)) = (RealEtcd::start(&[]), one_node(&[]).await);
    let compare = json!([{"key": "YQ==", "target": "MOD", "result": "EQUAL", "modRevision": "2"}]);
    let success = json!([{"requestPut": {"key": "Yg==", "value": "/w=="}}, {"request_range": {"key": "AA==", "range_end": "AA=="}}]);
    for (path, body) in [
        ("kv/put", json!({"key": "YQ==", "value": "MQ==", "unknown": 1, "lease": null})),
        ("kv/txn", json!({"compare": compare, "success": success})),
        ("kv/txn", json!({"compare": [{"key": "YQ==", "version": 7}]})),
        (
            "kv/range",
            json!({"key": "AA==", "range_end": "AA==", "limit": "1", "sort_order": "DESCEND", "sort_target": 3}),
        ),
        ("kv/range", json!({"key": "YQ==", "revision": 99})),
        ("kv/put", json!({})),
        ("kv/put", json!({"key": "YQ==", "lease": 9})),
        ("kv/deleterange", json!({"key": "YQ==", "prev_kv": true})),
        ("lease/grant", json!({"ID": 9, "TTL": 600})),
        ("lease/keepalive", json!({"ID": "9"})),
        ("lease/leases", json!({})),
        ("kv/lease/timetolive", json!({"ID": 8})),
        ("kv/compaction", json!({"revision": 3})),
        ("lease/revoke", json!({"ID": 9})),
    ] {
        let [theirs, ours] =
            [&etcd.address, &node.etcd_address()].map(|address| post(address, path, &[], &body));
        assert_eq!(
            (ours.0, without_ids(ours.1)),
            (theirs.0, without_ids(theirs.1)),
            "{path} {body}"
        );
    }
}

#[tokio::test]
async fn a_watch_is_a_stream_of_lines() {
    let (node, etcd) = one_node(&[]).await;
    let requests = r#"{"create_request": {"key": "YQ=="}} {"create_request": {"key": "Yg==", "filters": ["NOPUT"]}}"#;
    let mut command = Command::new("curl");
    command.args([
        "-sSN",
        "--noproxy",
        "*",
        "-d",
        requests,
        &format!("http://{}/v3/watch", node.etcd_address()),
    ]);
    let mut curl = Process::spawn(command);
    curl.wait_for(r#""watch_id":"1","created":true"#);
    etcd.put("a", "1").await.unwrap();
    let events = curl.wait_for(r#""events":"#);
    assert_eq!(
        events,
        r#"[{"kv":{"key":"YQ==","create_revision":"2","mod_revision":"2","version":"1","value":"MQ=="}}]}}"#
    );
}

#[tokio::test]
async fn bad_requests_get_clear_errors() {
    let (node, etcd) = one_node(&[]).await;
    let address = node.etcd_address();
    let deep = r#"{"success":[{"request_txn":"#.repeat(500);
    for (path, flags, body, code, why) in [
        ("kv/put", &[][..], r#"{"key": "not base64!"}"#, 400, "base64"),
        ("kv/put", &[], r#"{"key": "YQ=="} trailing"#, 400, "trailing characters"),
        ("kv/txn", &[], &deep, 400, "recursion limit"),
        ("kv/put", &[], &" ".repeat(4 << 20), 400, "etcdserver: request is too large"),
        ("watch", &[], r#"{"create_request": "#, 200, "cut short"),
        ("kv/put", &["-H", "Origin: https://example.com"], r#"{"key": "YQ=="}"#, 403, "web pages"),
        ("kv/put", &["-H", "Host: example.com"], r#"{"key": "YQ=="}"#, 403, "public domain name"),
        ("kv/put", &["-X", "GET"], "{}", 405, "POST"),
        ("auth/user/add", &[], "{}", 501, "ordino token new"),
    ] {
        let answer = post(&address, path, flags, body);
        assert!(answer.0 == code && answer.1.to_string().contains(why), "{path}: {answer:?}");
    }
    assert_eq!(etcd.revision().await.unwrap(), 1);
}

#[tokio::test]
async fn only_what_a_client_needs_to_log_in_is_open_without_a_token() {
    let tokens = Tokens::default();
    let password = tokens.add("app --write=a");
    let (node, _) = one_node(&[&tokens.flag()]).await;
    let address = node.etcd_address();
    assert_eq!(curl(&format!("http://{address}/version"), &[], None).1["etcdcluster"], "3.5.0");
    assert_eq!(
        curl(&format!("http://{address}/health"), &[], None),
        (200, json!({"health": "true", "reason": ""}))
    );
    assert_eq!(
        post(&address, "cluster/member/list", &[], "").1["members"][0]["clientURLs"],
        json!([format!("http://{address}")])
    );
    assert_eq!(
        post(&address, "kv/range", &[], json!({"key": "YQ=="})).1["error"],
        "etcdserver: user name is empty"
    );

    let (_, answer) =
        post(&address, "auth/authenticate", &[], json!({"name": "app", "password": password}));
    let header = format!("Authorization: {}", answer["token"].as_str().unwrap());
    assert_eq!(post(&address, "kv/put", &["-H", &header], json!({"key": "YQ=="})).0, 200);
    assert_eq!(post(&address, "kv/put", &["-H", &header], json!({"key": "Yg=="})).0, 403);
}
