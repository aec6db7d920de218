//! The status page: its files, and the data that it asks for each second.

use std::sync::Arc;
use std::time::Duration;

use hyper::StatusCode;
use hyper::header::AUTHORIZATION;
use hyper::http::request::Parts;
use ordino_node::Node;
use ordino_proto::v1::StatusResponse;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::Instant;

use crate::gate::policy::Gate;
use crate::gate::refusal::Refusal;
use crate::protocols::http::browsers::refuse_public_names;
use crate::protocols::ordino::status::describe_cluster;
use crate::text::status::to_json;

/// How long one answer serves all visitors. They need no token, so they must not be able to keep the store busy.
const REUSED_FOR: Duration = Duration::from_millis(900);

/// The content type and the content of the file at `path`.
pub(super) fn file(path: &str) -> Option<(&'static str, &'static str)> {
    match path {
        "/" => Some(("text/html; charset=utf-8", include_str!("page.html"))),
        "/page.css" => Some(("text/css; charset=utf-8", include_str!("page.css"))),
        "/page.js" => Some(("text/javascript; charset=utf-8", include_str!("page.js"))),
        _ => None,
    }
}

/// The status, or why it cannot be read.
type Answer = Result<StatusResponse, String>;

pub(super) struct StatusPage {
    node: Node,
    gate: Arc<Gate>,
    latest: Mutex<Answer>,
    /// When the next read is due. The visitor who makes the read holds this lock.
    next_read: tokio::sync::Mutex<Instant>,
}

impl StatusPage {
    pub(super) fn new(node: Node, gate: Arc<Gate>) -> Self {
        let latest = Mutex::new(Err("the status has not been read yet".into()));
        Self { node, gate, latest, next_read: Instant::now().into() }
    }

    /// The status as `ordino status --json` prints it. Keys and transactions are left out unless the visitor has the
    /// admin grant, and `withheld` then says why.
    pub(super) async fn data(&self, request: &Parts, is_loopback: bool) -> (StatusCode, Value) {
        let mut status = match self.status().await {
            Ok(status) => status,
            Err(why) => return (StatusCode::SERVICE_UNAVAILABLE, json!({ "error": why })),
        };
        let refusal = self.require_admin(request, is_loopback).err();
        if refusal.is_some() {
            (status.contended_keys, status.oldest_transactions) = Default::default();
        }
        let mut data = to_json(&status);
        data["withheld"] = match refusal {
            None => Value::Null,
            Some(Refusal::Unauthenticated(_)) if !request.headers.contains_key(AUTHORIZATION) => {
                json!({ "wants_token": true, "reason": "they need a token with the admin grant" })
            }
            Some(Refusal::Unauthenticated(why)) => json!({ "wants_token": true, "reason": why }),
            Some(Refusal::Denied(why) | Refusal::Capped(why)) => {
                json!({ "wants_token": false, "reason": format!("{why}; run `ordino status`") })
            }
        };
        (StatusCode::OK, data)
    }

    fn require_admin(&self, request: &Parts, is_loopback: bool) -> Result<(), Refusal> {
        self.gate.require_admin(&request.headers, is_loopback)?;
        if self.gate.has_tokens() { Ok(()) } else { refuse_public_names(request) }
    }

    /// Only one visitor at a time waits for the store. Otherwise a slow store would let visitors take up all the
    /// port's connections, and the probes would fail.
    async fn status(&self) -> Answer {
        if let Ok(mut next_read) = self.next_read.try_lock()
            && Instant::now() >= *next_read
        {
            *next_read = Instant::now() + REUSED_FOR;
            let answer = describe_cluster(&self.node).await;
            *self.latest.lock() = answer.map_err(|error| error.to_string());
        }
        self.latest.lock().clone()
    }
}
