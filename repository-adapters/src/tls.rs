//! TLS towards a store.

use std::sync::Arc;

use rustls::crypto::{self, CryptoProvider};

use crate::Error;

/// The application's crypto provider, or else `ring`. `rustls` panics if it has to choose between two
/// providers.
pub(crate) fn provider() -> Arc<CryptoProvider> {
    // Deprecated for having no post-quantum key exchange. The alternative is a long C build.
    #[allow(deprecated)]
    let ring = crypto::ring::default_provider;
    let _ = ring().install_default();
    CryptoProvider::get_default().cloned().unwrap_or_else(|| Arc::new(ring()))
}

/// Pairs a client certificate with its key.
pub(crate) fn identity<T>(certificate: Option<T>, key: Option<T>) -> Result<Option<(T, T)>, Error> {
    if certificate.is_some() != key.is_some() {
        return Err(Error::misconfigured("give both a client certificate and its key, or neither"));
    }
    Ok(certificate.zip(key))
}
