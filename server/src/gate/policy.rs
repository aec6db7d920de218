//! Who may call on a server's ports, and the caps on callers. The token and TLS files are reloaded when they change.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use hyper::HeaderMap;
use metrics::{describe_counter, describe_gauge, gauge};
use parking_lot::RwLock;
use tokio::sync::watch;

use super::active_tokens::ActiveTokens;
use super::quota::{Cap, Caps, Quota};
use super::refusal::Refusal;
use super::reload::Files;
use super::tls::Tls;
use super::tokens;

/// How often the files are read again, and the gauges set.
const UPKEEP: Duration = Duration::from_millis(250);

/// The settings of a gate. Each field is the flag of the same name.
pub(crate) struct Policy {
    pub(crate) tokens: Option<PathBuf>,
    pub(crate) tls_cert: Option<PathBuf>,
    pub(crate) tls_key: Option<PathBuf>,
    pub(crate) tls_client_ca: Option<PathBuf>,
    pub(crate) allow_unauthenticated: bool,
    pub(crate) caps: Caps,
}

pub(crate) struct Gate {
    /// `None` if the server has no tokens file. Every caller may then do anything.
    pub(super) tokens: Option<(Files, RwLock<ActiveTokens>)>,
    pub(super) tls: Option<(Files, RwLock<Arc<Tls>>)>,
    pub(super) quota: Arc<Quota>,
    needs_certificate: bool,
    allow_unauthenticated: bool,
    /// Signals each reload, so that every connection checks its tokens and certificate issuers again.
    pub(super) reloaded: watch::Sender<()>,
}

impl Gate {
    /// Reads the files that `policy` names. Fails if any of `addresses` is not loopback and callers are not
    /// authenticated, unless `policy` explicitly allows that.
    pub(crate) fn new(policy: Policy, addresses: &[SocketAddr]) -> Result<Arc<Self>> {
        let tls_files = match (&policy.tls_cert, &policy.tls_key, &policy.tls_client_ca) {
            (None, None, None) => None,
            (Some(cert), Some(key), ca) => {
                Some([cert, key].into_iter().chain(ca).cloned().collect())
            }
            (None, None, Some(_)) => bail!("--tls-client-ca needs --tls-cert and --tls-key"),
            _ => bail!("give both --tls-cert and --tls-key, or neither"),
        };
        let exposed = addresses.iter().find(|address| !address.ip().to_canonical().is_loopback());
        let asks_who = policy.tokens.is_some() || policy.tls_client_ca.is_some();
        if let Some(address) = exposed.filter(|_| !asks_who && !policy.allow_unauthenticated) {
            bail!(
                "anybody who reaches {address} could read and change all the data; pass --tokens FILE \
                 (`ordino token new` makes one) or --tls-client-ca FILE, or else --allow-unauthenticated"
            );
        }
        if exposed.is_some() && policy.tokens.is_some() && tls_files.is_none() {
            tracing::warn!("with no --tls-cert, tokens and data can be read on the network");
        }

        let tokens = policy.tokens.clone().map(|path| {
            let (files, entries) = Files::open(vec![path], |files| tokens::parse(&files[0]))?;
            anyhow::Ok((files, RwLock::new(ActiveTokens::new(entries))))
        });
        let tls = tls_files.map(|paths| {
            Files::open(paths, Tls::new).map(|(files, tls)| (files, RwLock::new(Arc::new(tls))))
        });
        Ok(Arc::new(Self {
            tokens: tokens.transpose()?,
            tls: tls.transpose()?,
            quota: Arc::new(Quota::new(String::new(), policy.caps)),
            needs_certificate: policy.tls_client_ca.is_some(),
            allow_unauthenticated: policy.allow_unauthenticated,
            reloaded: watch::Sender::new(()),
        }))
    }

    pub(crate) fn has_tokens(&self) -> bool {
        self.tokens.is_some()
    }

    /// Checks that a request to another port, which has no TLS, would get the admin grant on this gate's own ports.
    /// `is_loopback` says that the other port listens only on loopback.
    pub(crate) fn require_admin(
        &self,
        headers: &HeaderMap,
        is_loopback: bool,
    ) -> Result<(), Refusal> {
        let deny = |why: &str| Err(Refusal::Denied(why.into()));
        match &self.tokens {
            _ if self.needs_certificate => deny("this node asks for a client certificate"),
            Some((_, tokens)) => match tokens.read().authenticate(headers)?.grants.admin {
                true => Ok(()),
                false => Err(Refusal::Unauthenticated("that token has no admin grant".into())),
            },
            None if is_loopback || self.allow_unauthenticated => Ok(()),
            None => deny("this port is open to the network, and the node has no tokens"),
        }
    }

    pub(crate) fn has_tls(&self) -> bool {
        self.tls.is_some()
    }

    pub(super) fn tls(&self) -> Option<Arc<Tls>> {
        self.tls.as_ref().map(|(_, tls)| Arc::clone(&tls.read()))
    }

    /// Reloads the files when they change, and updates the gauges. Never returns.
    pub(crate) async fn reload_and_report(&self) {
        describe_gauge!("ordino_connections", "Open connections that count towards the cap");
        describe_gauge!("ordino_open_transactions", "Transactions open or committing");
        describe_gauge!("ordino_buffered_bytes", "Bytes of calls and of open transactions");
        describe_counter!("ordino_refusals_total", "Calls refused for their token, or for a cap");
        let gauges = [
            (Cap::Connections, gauge!("ordino_connections")),
            (Cap::Transactions, gauge!("ordino_open_transactions")),
            (Cap::Bytes, gauge!("ordino_buffered_bytes")),
        ];
        loop {
            gauges.iter().for_each(|(cap, gauge)| gauge.set(self.quota.used(*cap) as f64));
            tokio::time::sleep(UPKEEP).await;
            if let Some((files, tokens)) = &self.tokens
                && let Some(entries) = files.reload(|files| tokens::parse(&files[0])).await
            {
                tokens.write().replace(entries);
                self.announce("tokens");
            }
            if let Some((files, tls)) = &self.tls
                && let Some(new) = files.reload(Tls::new).await
            {
                *tls.write() = Arc::new(new);
                self.announce("certificates");
            }
        }
    }

    fn announce(&self, what: &str) {
        self.reloaded.send_replace(());
        tracing::info!("reloaded the {what}");
    }
}
