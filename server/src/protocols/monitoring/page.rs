//! The status page: its files, and the data that it asks for each second.

use std::sync::Arc;
use std::time::Duration;

use hyper::StatusCode;
use hyper::header::AUTHORIZATION;
use hyper::http::request::Parts;
use ordino_node::Node;
use ordino_proto::v1::StatusResponse;
use serde_json::{Value, json};
use tokio::sync::Mutex;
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
    latest: Mutex<Option<(Instant, Answer)>>,
}

impl StatusPage {
    pub(super) fn new(node: Node, gate: Arc<Gate>) -> Self {
        Self { node, gate, latest: Mutex::default() }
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

    async fn status(&self) -> Answer {
        let mut latest = self.latest.lock().await;
        if let Some((_, answer)) = latest.as_ref().filter(|(at, _)| at.elapsed() < REUSED_FOR) {
            return answer.clone();
        }
        // A visitor who leaves in the middle of the read has still used up this turn.
        *latest = Some((Instant::now(), Err("the status is being read".into())));
        let answer = describe_cluster(&self.node).await.map_err(|error| error.to_string());
        latest.insert((Instant::now(), answer)).1.clone()
    }
}
