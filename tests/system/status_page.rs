//! The status page, in a real browser, and who may see the keys on it.

use serde_json::{Value, json};

use crate::command_line::succeeds;
use crate::monitoring::{LOCAL, METRICS, fetch, metrics_address};
use crate::support::*;

const MARKUP: &str = r#"<img src=x onerror="document.title='run'"></td><script>alert(1)</script>"#;

/// Makes a transaction lose a conflict over `key`.
async fn contend(client: &Client, key: &str) {
    let mut loser = client.begin().await.unwrap();
    loser.get(key).await.unwrap();
    client.put(key, "won").await.unwrap();
    loser.commit_with([(key.into(), "lost".into())]).await.unwrap_err();
}

#[tokio::test(flavor = "multi_thread")]
async fn the_page_shows_the_whole_cluster_and_keys_only_as_text_and_only_to_an_admin() {
    let tokens = Tokens::default();
    let (admin, writer) = (tokens.add("operator --admin"), tokens.add("shop --write="));
    let store = Store::Redis(Redis::start_with(&["--appendfsync", "everysec"]));
    let flags = [METRICS, &tokens.flag(), "--idle-timeout=10m"];
    let mut cluster = Cluster::start(store, 2, &flags).await;
    let (browser, origin) = (Browser::start(), metrics_address(&mut cluster.nodes[0]));
    browser.open(&format!("http://{origin}/"));

    // All the work is on the other node.
    let client = cluster.client(1).with_token(&writer);
    let _open = client.begin().await.unwrap();
    let is_charted = "[...document.querySelectorAll('figure')].every((chart) => \
        parseFloat(chart.querySelector('output').innerText) > 0 && \
        chart.querySelector('path').getAttribute('d').includes('L'))";
    eventually("all four charts have a line", async || {
        contend(&client, &format!("{MARKUP}\u{202e}\x1b")).await;
        browser.evaluate(is_charted) == true
    })
    .await;
    assert_eq!(browser.evaluate("document.querySelectorAll('figure').length"), 4);
    assert!(browser.text("#facts").contains(&cluster.sequencers[0].address));
    assert!(cluster.nodes.iter().all(|node| browser.text("#nodes").contains(&node.address)));
    assert!(browser.text("#warnings").contains("`appendfsync always`"));
    assert!(browser.text("#reason").contains("admin grant") && browser.text("#keys").is_empty());

    let shows = async |selector, text: &str| {
        eventually(text, async || browser.text(selector).contains(text)).await;
    };
    browser.enter("#token", &writer);
    shows("#reason", "that token has no admin grant").await;
    browser.enter("#token", &admin);
    let escaped = format!(r"{MARKUP}\xe2\x80\xae\x1b");
    shows("#keys", &escaped).await;
    shows("#transactions", "shop").await;
    assert_eq!(browser.evaluate("document.querySelectorAll('body img, body script').length"), 0);
    assert_eq!(browser.evaluate("document.title"), "Ordino status");
    let hosts =
        "[...new Set(performance.getEntriesByType('resource').map((it) => new URL(it.name).host))]";
    assert_eq!(browser.evaluate(hosts), json!([origin]));
    assert_eq!(browser.console(), json!([]));

    let printed = succeeds(on(&cluster.nodes[0], &["status", "--token", &admin]));
    for text in [&*escaped, "OPEN FOR", "  shop\n", "warning: commits are not synced"] {
        assert!(printed.contains(text), "{printed}");
    }

    cluster.nodes[1].process.kill();
    shows("#warnings", "1 node(s) have stopped reporting").await;
    cluster.nodes[0].process.kill();
    shows("#summary", "this node does not answer").await;
}

#[tokio::test]
async fn a_node_with_no_tokens_shows_keys_only_to_those_who_could_ask_it_anyway() {
    let data = |node: &mut Server, host| -> Value {
        serde_json::from_str(&fetch(node, "/status.json", host).1).unwrap()
    };
    let mut node = Server::start("serve", "memory:", &[METRICS]).await;
    contend(&node.client(), "secret").await;
    let shown = data(&mut node, LOCAL);
    assert_eq!(shown["contended_keys"], json!([{ "key": "secret", "conflicts": 1 }]));
    let rebound = data(&mut node, "Host: rebound.example.com");
    assert!(!rebound.to_string().contains("secret") && rebound["withheld"].is_object());

    let files = Certificates::generate();
    let [ca, cert, key] = ["ca", "cert", "key"].map(|name| files.path(name));
    let flags = [METRICS, "--tls-client-ca", &ca, "--tls-cert", &cert, "--tls-key", &key];
    let mut node = Server::spawn("serve", "memory:", &flags);
    node.process.address();
    let reason = data(&mut node, LOCAL)["withheld"]["reason"].to_string();
    assert!(reason.contains("client certificate"), "{reason}");
}
