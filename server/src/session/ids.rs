//! The transaction ids that clients see.
//!
//! If the server has no tokens, the id is the commit UUID. Otherwise the UUID is followed by a signature of
//! the UUID and the token, made with the cluster key. So any node can check which token began a transaction,
//! without storing anything.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use ordino_node::{CommitId, Node};
use ring::hmac;

use super::failure::Failure;
use crate::gate::active_tokens::ActiveToken;
use crate::gate::caller::Caller;

pub(crate) fn for_client(id: CommitId, caller: &Caller, node: &Node) -> String {
    let Some(token) = caller.token() else { return id.to_string() };
    let signature = hmac::sign(&key(node), &signed(id, token));
    format!("{id}.{}", BASE64_URL_SAFE_NO_PAD.encode(signature))
}

/// Returns the commit UUID in `name`, without checking who began the transaction.
pub(crate) fn parse(name: &str) -> Result<CommitId, Failure> {
    name.split_once('.')
        .map_or(name, |(id, _)| id)
        .parse::<CommitId>()
        .map_err(|error| Failure::Node(error.into()))
}

/// The UUID, if the caller began the transaction.
pub(crate) fn verify(name: &str, caller: &Caller, node: &Node) -> Result<CommitId, Failure> {
    let id = parse(name)?;
    let Some(token) = caller.token() else { return Ok(id) };
    let signature = name.split_once('.').and_then(|(_, it)| BASE64_URL_SAFE_NO_PAD.decode(it).ok());
    let verified = hmac::verify(&key(node), &signed(id, token), &signature.unwrap_or_default());
    verified.map(|()| id).map_err(|_| Failure::not_yours())
}

fn key(node: &Node) -> hmac::Key {
    hmac::Key::new(hmac::HMAC_SHA256, &node.cluster_key())
}

fn signed(id: CommitId, token: &ActiveToken) -> Vec<u8> {
    [b"ordino transaction 1", &token.digest[..], id.to_string().as_bytes()].concat()
}
