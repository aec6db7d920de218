//! Stops a web page from using a node that its visitor's browser can reach.
//!
//! A browser marks most of a page's requests with `Origin` or `Sec-Fetch-Site`. It sends neither with a GET to the
//! page's own plain-text origin. A page can point its own domain name at a node, which is called DNS rebinding, and
//! the `Host` header then shows that name.

use std::net::IpAddr;

use hyper::header::{HOST, ORIGIN};
use hyper::http::request::Parts;
use hyper::http::uri::Authority;

use crate::gate::refusal::Refusal;

/// The ends of domain names that nobody can register.
const PRIVATE_DOMAINS: [&str; 4] = [".localhost", ".internal", ".svc", ".cluster.local"];

/// `is_guarded` says that the request has a token, or came over TLS. A page that has rebound its name has neither
/// a token nor a certificate that matches.
pub(crate) fn refuse_pages(head: &Parts, is_guarded: bool) -> Result<(), Refusal> {
    // `none` means that the user typed the address.
    let site = head.headers.get("sec-fetch-site");
    if head.headers.contains_key(ORIGIN) || site.is_some_and(|site| site != "none") {
        return Err(Refusal::Denied("a node takes no requests from web pages".into()));
    }
    if is_guarded { Ok(()) } else { refuse_public_names(head) }
}

/// Refuses a request under a domain name that someone else could have pointed at this node.
pub(crate) fn refuse_public_names(head: &Parts) -> Result<(), Refusal> {
    let host = match head.headers.get(HOST) {
        Some(host) => Authority::try_from(host.as_bytes()).ok(),
        None => head.uri.authority().cloned(),
    };
    if host.is_some_and(|it| is_private(it.host())) {
        return Ok(());
    }
    Err(Refusal::Denied(
        "a node with no tokens and no TLS takes no requests under a public domain name; \
         use its IP address or localhost"
            .into(),
    ))
}

fn is_private(host: &str) -> bool {
    let host = host.to_ascii_lowercase();
    host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
        || !host.contains('.')
        || PRIVATE_DOMAINS.iter().any(|domain| host.ends_with(domain))
}
