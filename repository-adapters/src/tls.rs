//! TLS towards a store.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::{self, CryptoProvider, WebPkiSupportedAlgorithms};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};

use crate::Error;

/// How much of a server's certificate to check. The bytes are PEM roots; `None` means the system's.
pub(crate) enum Verify {
    Nothing,
    Issuer(Option<Vec<u8>>),
    IssuerAndName(Option<Vec<u8>>),
}

/// The application's provider, or else `ring`. `rustls` panics if it has to choose between two.
pub(crate) fn provider() -> Arc<CryptoProvider> {
    // Deprecated for having no post-quantum key exchange. The alternative is a long C build.
    #[allow(deprecated)]
    let ring = crypto::ring::default_provider;
    let _ = ring().install_default();
    CryptoProvider::get_default().cloned().unwrap_or_else(|| Arc::new(ring()))
}

/// `identity` is a client certificate and its key, in PEM.
pub(crate) fn config(
    verify: Verify,
    identity: Option<(Vec<u8>, Vec<u8>)>,
) -> Result<ClientConfig, Error> {
    let algorithms = provider().signature_verification_algorithms;
    let builder = ClientConfig::builder_with_provider(provider());
    let builder = builder.with_safe_default_protocol_versions().map_err(Error::misconfigured)?;
    let lenient = |roots| Arc::new(Lenient { roots, algorithms });
    let builder = match verify {
        Verify::Nothing => builder.dangerous().with_custom_certificate_verifier(lenient(None)),
        Verify::Issuer(pem) => {
            builder.dangerous().with_custom_certificate_verifier(lenient(Some(roots(pem)?)))
        }
        Verify::IssuerAndName(pem) => builder.with_root_certificates(roots(pem)?),
    };
    let Some((chain, key)) = identity else { return Ok(builder.with_no_client_auth()) };
    let key = PrivateKeyDer::from_pem_slice(&key)
        .map_err(|_| Error::misconfigured("the client key is not in PEM"))?;
    builder.with_client_auth_cert(certificates(&chain)?, key).map_err(Error::misconfigured)
}

/// Pairs a client certificate with its key.
pub(crate) fn identity<T>(certificate: Option<T>, key: Option<T>) -> Result<Option<(T, T)>, Error> {
    if certificate.is_some() != key.is_some() {
        return Err(Error::misconfigured("a client certificate and its key go together"));
    }
    Ok(certificate.zip(key))
}

fn certificates(pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, Error> {
    let found: Option<Vec<_>> = CertificateDer::pem_slice_iter(pem).map(Result::ok).collect();
    found
        .filter(|found| !found.is_empty())
        .ok_or(Error::misconfigured("a certificate file is not in PEM"))
}

fn roots(pem: Option<Vec<u8>>) -> Result<RootCertStore, Error> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(match pem {
        Some(pem) => certificates(&pem)?,
        None => rustls_native_certs::load_native_certs().certs,
    });
    Ok(roots)
}

/// Checks no name, and the issuer only if it has roots.
#[derive(Debug)]
struct Lenient {
    roots: Option<RootCertStore>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Lenient {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if let Some(roots) = &self.roots {
            let parsed = ParsedCertificate::try_from(certificate)?;
            verify_server_cert_signed_by_trust_anchor(
                &parsed,
                roots,
                intermediates,
                now,
                self.algorithms.all,
            )?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
