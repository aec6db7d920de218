//! The server's side of TLS.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use tokio_rustls::TlsAcceptor;

use crate::text::small_file::SmallFile;

pub(super) struct Tls {
    pub(super) acceptor: TlsAcceptor,
    /// The trusted issuers of client certificates. If the list is empty, clients need no certificate.
    issuers: Vec<CertificateDer<'static>>,
}

impl Tls {
    /// `files` holds the certificate, its key, and optionally the issuers of client certificates.
    pub(super) fn new(files: &[SmallFile]) -> Result<Self> {
        let (cert, key) = (&files[0], &files[1]);
        let chain = certificates(cert)?;
        // The underlying error is dropped, because it could quote the key.
        let private = PrivateKeyDer::from_pem_slice(&key.bytes)
            .map_err(|_| anyhow!("{key} holds no unencrypted private key in PEM"))?;

        // Deprecated for having no post-quantum key exchange. The alternative is a long C build.
        #[allow(deprecated)]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let builder = ServerConfig::builder_with_provider(Arc::clone(&provider))
            .with_safe_default_protocol_versions()?;
        let (builder, issuers) = match files.get(2) {
            None => (builder.with_no_client_auth(), Vec::new()),
            Some(file) => {
                let (issuers, mut roots) = (certificates(file)?, RootCertStore::empty());
                let added = issuers.iter().try_for_each(|issuer| roots.add(issuer.clone()));
                added.with_context(|| format!("cannot use {file}"))?;
                let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider);
                (builder.with_client_cert_verifier(verifier.build()?), issuers)
            }
        };
        let config = builder.with_single_cert(chain, private);
        let mut config = config.with_context(|| format!("cannot use {cert} with the key {key}"))?;
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        Ok(Self { acceptor: Arc::new(config).into(), issuers })
    }

    /// Whether every client that `earlier` has let in would be let in now.
    pub(super) fn trusts_all_of(&self, earlier: &Self) -> bool {
        earlier.issuers.iter().all(|issuer| self.issuers.contains(issuer))
    }
}

fn certificates(file: &SmallFile) -> Result<Vec<CertificateDer<'static>>> {
    let found: Option<Vec<_>> =
        CertificateDer::pem_slice_iter(&file.bytes).map(Result::ok).collect();
    found
        .filter(|found| !found.is_empty())
        .ok_or_else(|| anyhow!("{file} holds no certificate in PEM"))
}
