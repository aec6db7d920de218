//! The tokens that are in force.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use hyper::HeaderMap;
use hyper::header::AUTHORIZATION;

use super::grants::Grants;
use super::quota::Quota;
use super::refusal::Refusal;
use super::tokens::{self, Digest, Entry};

/// An accepted token. If a reload removes the token or changes its name or grants, the token is withdrawn.
pub(crate) struct ActiveToken {
    pub(crate) name: String,
    pub(crate) digest: Digest,
    pub(crate) grants: Grants,
    pub(super) quota: Arc<Quota>,
    withdrawn: AtomicBool,
}

impl ActiveToken {
    pub(crate) fn is_revoked(&self) -> bool {
        self.withdrawn.load(SeqCst)
    }
}

pub(super) struct ActiveTokens(HashMap<Digest, Arc<ActiveToken>>);

impl ActiveTokens {
    pub(super) fn new(entries: Vec<Entry>) -> Self {
        let mut tokens = Self(HashMap::new());
        tokens.replace(entries);
        tokens
    }

    pub(super) fn replace(&mut self, entries: Vec<Entry>) {
        let mut old = std::mem::take(&mut self.0);
        for Entry { name, digest, grants, caps } in entries {
            let is_same = old.get(&digest).is_some_and(|it| it.name == name && it.grants == grants);
            let token = is_same.then(|| old.remove(&digest)).flatten().unwrap_or_else(|| {
                let quota = Arc::new(Quota::new(format!(" of the token {name}"), caps));
                Arc::new(ActiveToken { name, digest, grants, quota, withdrawn: false.into() })
            });
            token.quota.set(caps);
            self.0.insert(digest, token);
        }
        old.values().for_each(|token| token.withdrawn.store(true, SeqCst));
    }

    /// Looks up the bearer token in a call's headers.
    pub(super) fn authenticate(&self, headers: &HeaderMap) -> Result<Arc<ActiveToken>, Refusal> {
        let header = headers.get(AUTHORIZATION).and_then(|header| header.to_str().ok());
        let token = header.and_then(|header| header.split_once(' '));
        let Some((_, token)) = token.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
        else {
            return Err(Refusal::Unauthenticated("this server asks for a bearer token".into()));
        };
        // The lookup's timing can leak only information about the hash, which reveals nothing about a token.
        let token = self.0.get(&tokens::digest(token.trim().as_bytes())).cloned();
        token.ok_or_else(|| Refusal::Unauthenticated("this server does not know that token".into()))
    }
}
