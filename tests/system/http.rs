//! JSON over HTTP, called with `curl`.

use std::process::Command;

use serde_json::{Value, json};

use crate::support::{Certificates, Server, Tokens, piped};

/// The status and the body of the answer. A `body` makes the request a POST of JSON.
pub fn curl(url: &str, flags: &[&str], body: Option<&str>) -> (u16, Value) {
    let mut command = Command::new("curl");
    command.args(["-sS", "--noproxy", "*", "-w", "\n%{http_code}", url]).args(flags);
    command.args(
        body.iter().flat_map(|_| ["-H", "Content-Type: application/json", "--data-binary", "@-"]),
    );
    let (_, printed, errors) = piped(command, body.unwrap_or_default());
    let (body, code) = printed.rsplit_once('\n').unwrap_or_else(|| panic!("{printed} {errors}"));
    (code.parse().unwrap(), serde_json::from_str(body).unwrap())
}

fn get(node: &Server, path: &str) -> (u16, Value) {
    curl(&format!("http://{}{path}", node.address), &[], None)
}

fn execute(node: &Server, body: impl ToString) -> (u16, Value) {
    curl(&format!("http://{}/v1/execute", node.address), &[], Some(&body.to_string()))
}

#[track_caller]
fn assert_refused((code, answer): (u16, Value), expected: u16, why: &str) {
    assert!(code == expected && answer.to_string().contains(why), "{code} {answer}");
}

#[tokio::test]
async fn execute_commits_once_and_answers_with_what_it_read() {
    let node = Server::start("serve", "memory:", &[]).await;
    let request = json!({
        "conditions": [{"key": "seat", "exists": false}],
        "reads": ["seat", {"key_base64": "/w=="}],
        "writes": [
            {"key": "seat", "value": {"name": "Ana Sá"}},
            {"key_base64": "/w==", "value_base64": "AP4=", "ttl_ms": "3600000"},
            {"op": "add", "key": "sold", "amount": 1, "ceiling": 1},
            {"op": "append", "prefix": "log/", "value": "sold"},
        ],
        "idempotency_key": "order 7",
    });
    let ((code, first), (_, mut again)) = (execute(&node, &request), execute(&node, &request));
    assert_eq!((code, &first["applied"], &first["version"]), (200, &json!(true), &json!(1)));
    assert_eq!(first["values"][0], json!({"key": "seat", "value": null, "version": 0}));
    assert_eq!(first["appended"], json!([{"key": "log/00000000000000000001.00000"}]));
    assert_eq!(std::mem::replace(&mut again["repeated"], false.into()), true);
    assert_eq!(again, first);

    let seat = json!({"key": "seat", "value": r#"{"name":"Ana Sá"}"#, "version": 1});
    assert_eq!(get(&node, "/v1/get?key=seat"), (200, seat));
    assert_eq!(get(&node, "/v1/get?key=%FF").1["value_base64"], "AP4=");
    assert_refused(get(&node, "/v1/get?key=seat&at=0"), 404, "NO_SUCH_KEY");
    let delete_if = |version| {
        let conditions = json!([{"key": "seat", "version": version}]);
        execute(&node, json!({"conditions": conditions, "writes": [{"key": "seat", "value": null}], "counts": [{}]})).1
    };
    assert_eq!(
        (&delete_if(2)["failed_conditions"], &delete_if(1)["counts"]),
        (&json!([0]), &json!([4]))
    );
    assert_refused(get(&node, "/v1/get?key=seat"), 404, "no such key");
    let oversell = json!({"writes": [{"op": "add", "key": "sold", "amount": 1, "ceiling": 1}]});
    assert_refused(execute(&node, oversell), 422, "OUT_OF_BOUNDS");
}

#[tokio::test]
async fn a_scan_pages_through_one_version() {
    let node = Server::start("serve", "memory:", &[]).await;
    let writes = (0..6).map(|n| json!({"key": format!("k {n}"), "value": "v".repeat(600_000)}));
    execute(&node, json!({"writes": Vec::from_iter(writes)}));
    for (options, pages, first) in [("limit=3&keys_only", 2, "k 0"), ("reverse=true", 3, "k 5")] {
        let (mut keys, mut cursor, mut count) = (Vec::new(), Some(String::new()), 0);
        while let Some(last) = cursor {
            let page = get(&node, &format!("/v1/scan?prefix=k+&at=1&{options}&cursor={last}")).1;
            execute(&node, json!({"writes": [{"op": "delete_range", "prefix": "k"}]}));
            keys.extend(page["entries"].as_array().unwrap().iter().map(|it| it["key"].clone()));
            (cursor, count) = (page["cursor"].as_str().map(|it| it.replace(' ', "%20")), count + 1);
        }
        assert!(keys.len() == 6 && keys[0] == first && count >= pages, "{keys:?} in {count} pages");
    }
}

#[tokio::test]
async fn a_request_that_could_be_misread_applies_nothing() {
    let node = Server::start("serve", "memory:", &["--max-buffered=1MiB"]).await;
    let put = r#"{"key": "k", "value": "v"}"#;
    for (rest, why) in [
        (r#"], "condition": []}"#, r#"\"condition\" is unknown"#),
        (r#"], "writes": []}"#, "or is repeated"),
        (r#"], "conditions": [{"key": "k"}]}"#, "conditions[0]: give exactly one"),
        (r#", {"key": "other"}]}"#, "writes[1]: there is no value"),
        (r#", {"op": "add", "key": "n", "amount": 1.5}]}"#, "amount"),
        (r#", {"op": "delete_range", "prefix": ""}]}"#, "give a prefix"),
        (r#", {"op": "multiply"}]}"#, "there is no op"),
        (r#", {"key": "", "value": ""}]}"#, "at least 1 byte"),
        (r#"], "idempotency_key": ""}"#, "is empty"),
        (r#", {"op": "add", "key": "n", "amount": 1, "floor": null}]}"#, "floor is null"),
        ("]", "EOF"),
    ] {
        assert_refused(execute(&node, format!(r#"{{"writes": [{put}{rest}"#)), 400, why);
    }
    assert_refused(
        execute(&node, format!(r#"{{"reads": [{}""]}}"#, r#""","#.repeat(9000))),
        429,
        "buffered bytes",
    );
    assert_refused(execute(&node, " ".repeat(37 << 20)), 413, "too large");
    assert_refused(get(&node, "/v1/scan?prefx=k"), 400, "prefx");
    assert_refused(get(&node, "/v1/scan?limit=0"), 400, "limit");
    assert_refused(get(&node, "/v1/execute"), 405, "POST /v1/execute");
    assert_refused(get(&node, "/"), 404, "the calls are");
    assert_eq!(get(&node, "/v1/scan").1["entries"], json!([]));
}

#[tokio::test]
async fn a_web_page_cannot_use_a_node() {
    let node = Server::start("serve", "memory:", &[]).await;
    let (url, write) = (
        |path| format!("http://{}{path}", node.address),
        r#"{"writes": [{"key": "k", "value": "v"}]}"#,
    );
    for header in [
        "Origin: https://page.example",
        "Origin: null",
        "Sec-Fetch-Site: same-site",
        "Host: rebound.example:7400",
    ] {
        assert_refused(
            curl(&url("/v1/execute"), &["-H", header], Some(write)),
            403,
            "PERMISSION_DENIED",
        );
        assert_refused(curl(&url("/v1/scan"), &["-H", header], None), 403, "PERMISSION_DENIED");
    }
    // A form can send a body of another type, and with a framing that gRPC would accept.
    assert_refused(curl(&url("/v1/execute"), &["--data", write], None), 415, "Content-Type");
    for flags in [
        &["--data", "x"][..],
        &["--http2-prior-knowledge"],
        &["-H", "Content-Type: application/grpc"],
    ] {
        assert_refused(curl(&url("/ordino.v1.Kv/Execute"), flags, None), 404, "the calls are");
    }
    for header in ["Host: localhost:7400", "Host: [::1]", "Host: node", "Sec-Fetch-Site: none"] {
        assert_eq!(curl(&url("/v1/scan"), &["-H", header], None).1["entries"], json!([]));
    }
}

#[tokio::test]
async fn tls_tokens_and_caps_apply() {
    let (own, tokens) = (Certificates::generate(), Tokens::default());
    let [app, capped, admin] =
        ["app --write=app/", "capped --read=app/ --max-transactions=1", "all --write="]
            .map(|words| format!("Authorization: Bearer {}", tokens.add(words)));
    let node = crate::tls::start("serve", "memory:", &own, None, &[&tokens.flag()]);
    for protocol in ["--http1.1", "--http2"] {
        let call = |header: &str, path: &str, body: Option<&str>| {
            let flags = [protocol, "--cacert", &own.path("ca"), "-H", header];
            curl(&format!("https://localhost:{}/v1/{path}", node.port), &flags, body)
        };
        let write =
            r#"{"writes": [{"key": "app/k", "value": ""}, {"key": "secret", "value": ""}]}"#;
        assert_refused(call("Authorization: Bearer wrong", "scan", None), 401, "UNAUTHENTICATED");
        assert_refused(call(&app, "execute", Some(write)), 403, "no grant to write");
        assert_eq!(call(&admin, "execute", Some(write)).0, 200);
        assert_refused(call(&app, "get?key=secret", None), 403, "no grant to read");
        assert_eq!(call(&app, "scan?keys_only", None).1["entries"], json!([{"key": "app/k"}]));

        let mut options = ordino_client::Options::default();
        (options.ca, options.token) =
            (Some(own.pem("ca").into()), capped.rsplit(' ').next().map(Into::into));
        let client =
            ordino_client::Client::connect_with([format!("localhost:{}", node.port)], options)
                .await
                .unwrap();
        let mut open = client.begin().await.unwrap();
        open.snapshot().await.unwrap();
        assert_refused(call(&capped, "get?key=app/k", None), 429, "open transactions");
        drop(open);
        crate::support::eventually("there is room", async || {
            call(&capped, "get?key=app/k", None).0 == 200
        })
        .await;
    }
}
