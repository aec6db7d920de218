//! TLS and client certificates, on a node and on a store.

use std::fs;

use ordino_client::{Client, Identity, Options};
use tempfile::TempDir;

use crate::command_line::{fails, succeeds};
use crate::support::{
    Certificates, Server, Tokens, commits, eventually, ordino, put, python, refusal,
};

/// Starts a server with the certificate of `own`. If `clients` is given, the server requires a client
/// certificate from that authority.
pub fn start(
    role: &str,
    url: &str,
    own: &Certificates,
    clients: Option<&Certificates>,
    more: &[&str],
) -> Server {
    let mut flags =
        vec![format!("--tls-cert={}", own.path("cert")), format!("--tls-key={}", own.path("key"))];
    flags.extend(clients.map(|clients| format!("--tls-client-ca={}", clients.path("ca"))));
    let flags = Vec::from_iter(flags.iter().map(String::as_str).chain(more.iter().copied()));
    let mut server = Server::spawn(role, url, &flags);
    server.process.address();
    server
}

pub async fn connect(
    server: &Server,
    trusted: &Certificates,
    own: Option<&Certificates>,
) -> ordino_client::Result<Client> {
    let mut options = Options::default();
    options.ca = Some(trusted.pem("ca").into());
    options.identity = own.map(|own| Identity::from_pem(own.pem("cert"), own.pem("key")));
    Client::connect_with([format!("localhost:{}", server.port)], options).await
}

#[tokio::test]
async fn each_side_checks_the_others_certificate() {
    let [servers, clients, others] = [(); 3].map(|()| Certificates::generate());
    let open = start("serve", "memory:", &servers, None, &[]);
    put(&connect(&open, &servers, None).await.unwrap(), "k", "").await;
    let untrusted = connect(&open, &others, None).await.unwrap_err();
    assert!(untrusted.to_string().contains("that you trust its CA"), "{untrusted}");
    fails(ordino(&["get", "k", "--node", &open.address]), "if the node has TLS");
    let ca = format!("--ca={}", servers.path("ca"));
    fails(ordino(&["get", "k", &ca, "--node", &open.address]), "not valid for name");
    fails(ordino(&["get", "k", &ca, "--node", &format!("http://{}", open.address)]), "has no TLS");

    fails(
        ordino(&["get", "k", "--token=t", "--node", &format!("grpcs://{}", open.address)]),
        "is not HOST:PORT",
    );

    let mutual = start("serve", "memory:", &servers, Some(&clients), &[]);
    put(&connect(&mutual, &servers, Some(&clients)).await.unwrap(), "k", "v").await;
    for own in [None, Some(&others)] {
        let refused = connect(&mutual, &servers, own).await.unwrap_err().to_string();
        assert!(refused.contains("asks for a client certificate"), "{refused}");
    }
    for (words, expected) in [(&["get", "k"][..], "v\n"), (&["health"], "serving\n")] {
        let mut command = ordino(words);
        command.args([&ca, &format!("--node=https://localhost:{}", mutual.port)]);
        command
            .env("ORDINO_CLIENT_CERT", clients.path("cert"))
            .env("ORDINO_CLIENT_KEY", clients.path("key"));
        assert_eq!(succeeds(command), expected);
    }
}

#[tokio::test]
async fn both_python_clients_take_tokens_and_certificates() {
    let ([servers, clients], tokens) =
        ([(); 2].map(|()| Certificates::generate()), Tokens::default());
    let token = tokens.add("app --write=app/");
    for transport in ["grpcio", "native"] {
        let node = start("serve", "memory:", &servers, Some(&clients), &[&tokens.flag()]);
        let mut command = python("clients/python/tests/secured.py");
        command.args([&format!("localhost:{}", node.port), &token, &servers.path("ca")]);
        command.args([&clients.path("cert"), &clients.path("key"), transport]);
        assert!(succeeds(command).ends_with("passed\n"));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_reaches_a_store_over_tls() {
    let ([servers, clients], tokens) =
        ([(); 2].map(|()| Certificates::generate()), Tokens::default());
    let token = tokens.add("node --admin");
    let store = start("store", "memory:", &servers, Some(&clients), &[&tokens.flag()]);
    let url = |trusted: &Certificates| {
        format!("stores://:{token}@localhost:{}?cacert={}", store.port, trusted.path("ca"))
    };
    let identity = format!("&cert={}&key={}", clients.path("cert"), clients.path("key"));
    commits(&(url(&servers) + &identity)).await;
    refusal(&(url(&clients) + &identity), "certificate").await;
    refusal(&url(&servers), "may ask for cert and key").await;
    refusal(&format!("store://:{token}@{}", store.address), "takes stores://").await;
    refusal(&url(&servers).replace("stores:", "store:"), "unknown option \"cacert\"").await;
}

#[tokio::test]
async fn certificates_are_replaced_with_no_restart() {
    let [served, asked_for, next, next_clients] = [(); 4].map(|()| Certificates::generate());
    let mut node = start("serve", "memory:", &served, Some(&asked_for), &["--idle-timeout=1h"]);
    let mut open = connect(&node, &served, Some(&asked_for)).await.unwrap().begin().await.unwrap();

    // The server does not use a new certificate until the matching key is there too.
    fs::copy(next.path("cert"), served.path("cert")).unwrap();
    node.process.wait_for("cannot use");
    connect(&node, &served, Some(&asked_for)).await.unwrap();
    fs::copy(next.path("key"), served.path("key")).unwrap();
    node.process.wait_for("reloaded the certificates");
    connect(&node, &next, Some(&asked_for)).await.unwrap();
    assert!(connect(&node, &served, Some(&asked_for)).await.is_err());
    open.get("k").await.unwrap();

    fs::copy(next_clients.path("ca"), asked_for.path("ca")).unwrap();
    eventually("the old issuer's client is cut off", async || open.get("k").await.is_err()).await;
    assert!(connect(&node, &next, Some(&asked_for)).await.is_err());
    connect(&node, &next, Some(&next_clients)).await.unwrap();
}

#[test]
fn a_mistake_in_the_settings_is_named() {
    let (own, other, folder) =
        (Certificates::generate(), Certificates::generate(), TempDir::new().unwrap());
    let (cert, key, directory) =
        (own.path("cert"), own.path("key"), folder.path().display().to_string());
    for (flags, why) in [
        (vec!["--tls-cert", &cert], "give both"),
        (vec!["--tls-client-ca", &cert], "needs --tls-cert"),
        (vec!["--tls-cert", &key, "--tls-key", &key], "holds no certificate"),
        (vec!["--tls-cert", &cert, "--tls-key", &cert], "holds no unencrypted private key"),
        (vec!["--tls-cert", &cert, "--tls-key", &other.path("key")], "with the key"),
        (vec!["--tls-cert", &cert, "--tls-key", &directory], "not a plain file"),
    ] {
        fails(
            ordino(
                &[&["serve", "--repository=memory:", "--listen=127.0.0.1:0"], &flags[..]].concat(),
            ),
            why,
        );
    }
}
