//! What stands between a gRPC port and its services: TLS, tokens, and the caps on what callers hold.
//!
//! # Invariants
//!
//! 1. No service sees a call that has not been admitted, and each call carries its [`Caller`].
//! 2. Whatever a caller makes the server keep is counted against the server's caps and its token's, and
//!    only once it has been sent. A length that is merely declared costs nothing.
//! 3. A connection that has made no admitted call is a *stranger*. Strangers have a fixed number of
//!    places of their own, and the oldest gives way.
//! 4. A token that is removed or changed loses its connections and its transactions.

mod caller;
mod connection;
pub(crate) mod framing;
mod grants;
mod intake;
mod listener;
mod passes;
mod quota;
mod reload;
mod tls;
pub(crate) mod tokens;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use metrics::{describe_counter, describe_gauge, gauge};
use parking_lot::RwLock;
use tokio::sync::watch;

pub(crate) use self::caller::Caller;
pub(crate) use self::listener::serve;
pub(crate) use self::passes::Pass;
use self::passes::Passes;
use self::quota::Quota;
pub(crate) use self::quota::{Cap, Caps, Held};
use self::reload::Files;
use self::tls::Tls;
use crate::settings::Access;

/// How often the files are read again, and the gauges set.
const UPKEEP: Duration = Duration::from_millis(250);

pub(crate) struct Gate {
    /// `None`: anybody may do anything.
    passes: Option<(Files, RwLock<Passes>)>,
    tls: Option<(Files, RwLock<Arc<Tls>>)>,
    quota: Arc<Quota>,
    /// The largest request of the port's main service.
    request_bytes: usize,
    /// Has each connection check that it is still welcome.
    reloaded: watch::Sender<()>,
}

impl Gate {
    /// Reads the files that `access` names. Fails if `address` would be open to others by oversight.
    pub(crate) fn new(
        access: &Access,
        address: SocketAddr,
        caps: Caps,
        request_bytes: usize,
    ) -> Result<Self> {
        let tls_files = match (&access.tls_cert, &access.tls_key, &access.tls_client_ca) {
            (None, None, None) => None,
            (Some(cert), Some(key), ca) => {
                Some([cert, key].into_iter().chain(ca).cloned().collect())
            }
            (None, None, Some(_)) => bail!("--tls-client-ca needs --tls-cert and --tls-key"),
            _ => bail!("--tls-cert and --tls-key go together"),
        };
        let is_exposed = !address.ip().to_canonical().is_loopback();
        let asks_who = access.tokens.is_some() || access.tls_client_ca.is_some();
        ensure!(
            !is_exposed || asks_who || access.allow_unauthenticated,
            "anybody who reaches {address} could read and change all the data; pass --tokens FILE \
             (`ordino token new` makes one) or --tls-client-ca FILE, or else --allow-unauthenticated"
        );
        if is_exposed && access.tokens.is_some() && tls_files.is_none() {
            tracing::warn!("with no --tls-cert, tokens and data can be read on the network");
        }

        let passes = access.tokens.clone().map(|path| {
            let (files, entries) = Files::open(vec![path], |files| tokens::parse(&files[0]))?;
            anyhow::Ok((files, RwLock::new(Passes::new(entries))))
        });
        let tls = tls_files.map(|paths| {
            Files::open(paths, Tls::new).map(|(files, tls)| (files, RwLock::new(Arc::new(tls))))
        });
        Ok(Self {
            passes: passes.transpose()?,
            tls: tls.transpose()?,
            quota: Arc::new(Quota::new(String::new(), caps)),
            request_bytes,
            reloaded: watch::Sender::new(()),
        })
    }

    pub(crate) fn has_tls(&self) -> bool {
        self.tls.is_some()
    }

    fn tls(&self) -> Option<Arc<Tls>> {
        self.tls.as_ref().map(|(_, tls)| Arc::clone(&tls.read()))
    }

    /// Follows the files, for ever.
    pub(crate) async fn keep_up(&self) {
        describe_gauge!("ordino_connections", "Connections that have made a call");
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
            if let Some((files, passes)) = &self.passes
                && let Some(entries) = files.reload(|files| tokens::parse(&files[0])).await
            {
                passes.write().replace(entries);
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
