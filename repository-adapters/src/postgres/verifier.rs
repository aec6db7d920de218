//! Checks the certificate of a Postgres server as `libpq` does.
//!
//! `rustls` alone refuses three things that the Postgres manual teaches: a self-signed certificate
//! that is its own root, an X.509 version 1 certificate, and a certificate that has the host's name only
//! as its common name. It also trusts a root that has expired.

use std::net::IpAddr;
use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, ServerName, UnixTime};
use rustls::{CertificateError, DigitallySignedStruct, RootCertStore, SignatureScheme};
use x509_cert::der::oid::db::rfc4519::COMMON_NAME;
use x509_cert::der::{Decode, Encode, EncodeValue};
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{BasicConstraints, NameConstraints, SubjectAltName};
use x509_cert::{Certificate, TbsCertificate, Version};

use crate::{Error, tls};

#[derive(Debug)]
pub(super) struct Verifier {
    /// `None` accepts any certificate.
    trust: Option<Trust>,
    algorithms: WebPkiSupportedAlgorithms,
}

#[derive(Debug)]
struct Trust {
    roots: Vec<CertificateDer<'static>>,
    chains: Arc<WebPkiServerVerifier>,
    has_revocations: bool,
    checks_name: bool,
}

impl Verifier {
    pub(super) fn accepting_all() -> Self {
        Self { trust: None, algorithms: tls::provider().signature_verification_algorithms }
    }

    pub(super) fn new(
        mut roots: Vec<CertificateDer<'static>>,
        revocations: Vec<CertificateRevocationListDer<'static>>,
        checks_name: bool,
    ) -> Result<Self, Error> {
        roots.retain(|root| {
            parse(root).map_or(true, |it| check_dates(&it, UnixTime::now()).is_ok())
        });
        if roots.is_empty() {
            return Err(Error::misconfigured("sslrootcert has no certificate that is valid today"));
        }
        let (mut store, has_revocations) = (RootCertStore::empty(), !revocations.is_empty());
        store.add_parsable_certificates(roots.iter().cloned());
        let chains = WebPkiServerVerifier::builder_with_provider(store.into(), tls::provider())
            .with_crls(revocations)
            .enforce_revocation_expiration()
            .build()
            .map_err(|error| Error::misconfigured(error).context("sslrootcert or sslcrl"))?;
        Ok(Self {
            trust: Some(Trust { roots, chains, has_revocations, checks_name }),
            ..Self::accepting_all()
        })
    }

    /// Whether `root` has signed `certificate`, and may sign for any name. `None` if either is
    /// malformed.
    fn has_signed(&self, root: &[u8], certificate: &[u8]) -> Option<bool> {
        let (root, signed) = (parse(root).ok()?, Certificate::from_der(certificate).ok()?);
        let is_authority = root
            .get::<BasicConstraints>()
            .ok()?
            .map_or(root.version == Version::V1, |(_, it)| it.ca);
        let is_unconstrained = root.get::<NameConstraints>().ok()?.is_none();
        // `rustls` names an algorithm by the content of its identifier, without the outer header.
        let mut algorithm = Vec::new();
        signed.signature_algorithm.encode_value(&mut algorithm).ok()?;
        let key = root.subject_public_key_info.subject_public_key.raw_bytes();
        let (message, signature) =
            (signed.tbs_certificate.to_der().ok()?, signed.signature.raw_bytes());
        let mut candidates =
            self.algorithms.all.iter().filter(|it| *it.signature_alg_id() == *algorithm);
        let is_signed = candidates.any(|it| it.verify_signature(key, &message, signature).is_ok());
        Some(
            is_authority
                && is_unconstrained
                && root.subject == signed.tbs_certificate.issuer
                && is_signed,
        )
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let Some(trust) = &self.trust else { return Ok(ServerCertVerified::assertion()) };
        let refusal =
            match trust.chains.verify_server_cert(certificate, intermediates, name, ocsp, now) {
                Ok(verified) => return Ok(verified),
                Err(refusal) => refusal,
            };
        let Ok(fields) = parse(certificate) else { return Err(refusal) };
        match refusal {
            // The name is checked last, so the chain is good.
            rustls::Error::InvalidCertificate(
                CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. },
            ) => {}
            _ if fields.issuer == fields.subject && trust.roots.contains(certificate) => {
                check_dates(&fields, now)?;
            }
            _ if fields.version == Version::V1 => {
                let is_issuer =
                    |root: &CertificateDer| self.has_signed(root, certificate) == Some(true);
                if trust.has_revocations || !trust.roots.iter().any(is_issuer) {
                    return Err(rustls::Error::General(
                        "invalid peer certificate: an X.509 version 1 certificate must be signed by \
                         one in sslrootcert, and cannot be checked against sslcrl"
                            .into(),
                    ));
                }
                check_dates(&fields, now)?;
            }
            refusal => return Err(refusal),
        }
        if trust.checks_name {
            check_name(&fields, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    // The next two methods extract the public key themselves, because `rustls` cannot parse a version 1
    // certificate.
    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        let fields = match parse(certificate) {
            Ok(fields) if fields.version == Version::V1 => fields,
            _ => {
                return crypto::verify_tls12_signature(
                    message,
                    certificate,
                    signed,
                    &self.algorithms,
                );
            }
        };
        let key = fields.subject_public_key_info.subject_public_key.raw_bytes();
        let of_scheme = self.algorithms.mapping.iter().filter(|(it, _)| *it == signed.scheme);
        let mut algorithms = of_scheme.flat_map(|(_, algorithms)| *algorithms);
        match algorithms.any(|it| it.verify_signature(key, message, signed.signature()).is_ok()) {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(CertificateError::BadSignature.into()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        let fields = match parse(certificate) {
            Ok(fields) if fields.version == Version::V1 => fields,
            _ => {
                return crypto::verify_tls13_signature(
                    message,
                    certificate,
                    signed,
                    &self.algorithms,
                );
            }
        };
        let key =
            fields.subject_public_key_info.to_der().map_err(|_| CertificateError::BadEncoding)?;
        crypto::verify_tls13_signature_with_raw_key(message, &key.into(), signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn parse(certificate: &[u8]) -> Result<TbsCertificate, x509_cert::der::Error> {
    Certificate::from_der(certificate).map(|certificate| certificate.tbs_certificate)
}

fn check_dates(fields: &TbsCertificate, now: UnixTime) -> Result<(), CertificateError> {
    let seconds = |time: x509_cert::time::Time| time.to_unix_duration().as_secs();
    match now.as_secs() {
        now if now < seconds(fields.validity.not_before) => Err(CertificateError::NotValidYet),
        now if now > seconds(fields.validity.not_after) => Err(CertificateError::Expired),
        _ => Ok(()),
    }
}

/// The common name counts only if no alternative name is of the same kind as `host`: DNS name or IP
/// address.
fn check_name(fields: &TbsCertificate, host: &ServerName<'_>) -> Result<(), CertificateError> {
    let alternatives = fields.get::<SubjectAltName>().map_err(|_| CertificateError::BadEncoding)?;
    let (mut names, mut addresses) = (Vec::new(), Vec::new());
    for alternative in alternatives.into_iter().flat_map(|(_, alternatives)| alternatives.0) {
        match alternative {
            GeneralName::DnsName(name) => names.push(name.to_string()),
            GeneralName::IpAddress(bytes) => {
                let v4 = <[u8; 4]>::try_from(bytes.as_bytes()).map(IpAddr::from);
                let v6 = <[u8; 16]>::try_from(bytes.as_bytes()).map(IpAddr::from);
                addresses.extend(v4.or(v6).map(|address| address.to_string()));
            }
            _ => {}
        }
    }
    let of_same_kind = if matches!(host, ServerName::IpAddress(_)) { &addresses } else { &names };
    if of_same_kind.is_empty() {
        let mut attributes = fields.subject.0.iter().flat_map(|part| part.0.iter());
        let common_name = attributes.find(|attribute| attribute.oid == COMMON_NAME);
        names.extend(common_name.map(|it| String::from_utf8_lossy(it.value.value()).into_owned()));
    }
    names.append(&mut addresses);
    if names.iter().any(|pattern| matches_name(pattern, &host.to_str())) {
        return Ok(());
    }
    let presented = names.iter().map(|name| format!("{name:?}")).collect();
    Err(CertificateError::NotValidForNameContext { expected: host.to_owned(), presented })
}

/// A leading `*.` stands for exactly one label.
fn matches_name(pattern: &str, host: &str) -> bool {
    match (pattern.strip_prefix("*."), host.split_once('.')) {
        (Some(domain), Some((_, rest))) => domain.eq_ignore_ascii_case(rest),
        _ => pattern.eq_ignore_ascii_case(host),
    }
}
