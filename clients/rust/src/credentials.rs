//! A client's credentials, and how it checks a node's certificate.

use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint};
use tonic::{Request, Status};

use crate::cluster_name::KnownCluster;
use crate::node::NODE_TIMEOUT;
use crate::{ErrorKind, Options, Result};

/// A client certificate, for nodes that ask for one.
#[derive(Clone)]
pub struct Identity(tonic::transport::Identity);

impl Identity {
    /// From the certificate, followed by any intermediate ones, and its private key.
    pub fn from_pem(certificate: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Self {
        Self(tonic::transport::Identity::from_pem(certificate, key))
    }
}

impl std::fmt::Debug for Identity {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Identity").finish_non_exhaustive()
    }
}

/// Adds the token and the name of the cluster to each call, if there are any.
#[derive(Clone)]
pub(crate) struct Headers {
    authorization: Option<AsciiMetadataValue>,
    pub(crate) cluster: KnownCluster,
}

impl Headers {
    pub(crate) fn new(options: &Options, cluster: &KnownCluster) -> Result<Self> {
        let cluster = cluster.clone();
        let Some(token) = options.token.as_deref().map(str::trim) else {
            return Ok(Self { authorization: None, cluster });
        };
        let is_word = !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic());
        let header =
            AsciiMetadataValue::try_from(format!("Bearer {token}")).ok().filter(|_| is_word);
        let mut header = header
            .ok_or_else(|| ErrorKind::Invalid.because("a token must be ASCII with no spaces"))?;
        header.set_sensitive(true);
        Ok(Self { authorization: Some(header), cluster })
    }

    pub(crate) fn for_any_cluster(&self) -> Self {
        Self { authorization: self.authorization.clone(), cluster: KnownCluster::default() }
    }
}

impl Interceptor for Headers {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(header) = &self.authorization {
            request.metadata_mut().insert("authorization", header.clone());
        }
        if let Some(name) = self.cluster.name() {
            request.metadata_mut().insert(ordino_proto::CLUSTER_HEADER, name);
        }
        Ok(request)
    }
}

/// How to reach the node at `address`. Not a public API.
#[doc(hidden)]
pub fn endpoint(address: &str, options: &Options) -> Result<Endpoint> {
    let invalid = |why: &str| ErrorKind::Invalid.because(format_args!("{address:?} {why}"));
    let wants_tls = options.ca.is_some() || options.identity.is_some();
    let (is_tls, rest) = match address.split_once("://") {
        None => (wants_tls, address),
        Some(("https", rest)) => (true, rest),
        Some(("http", _)) if wants_tls => return Err(invalid("has no TLS; write https://")),
        Some(("http", rest)) => (false, rest),
        // Any other scheme means no TLS. A scheme such as grpcs:// suggests otherwise, so it is refused if
        // the client has a token or TLS settings.
        Some((_, rest)) if !wants_tls && options.token.is_none() => (false, rest),
        Some(_) => return Err(invalid("is not HOST:PORT, with or without http:// or https://")),
    };
    let url = format!("{}://{rest}", if is_tls { "https" } else { "http" });
    let endpoint = Endpoint::from_shared(url).ok().filter(|it| it.uri().port().is_some());
    let endpoint = endpoint.ok_or_else(|| invalid("is not HOST:PORT"))?;
    if !is_tls {
        return Ok(endpoint);
    }
    let host = endpoint.uri().host().unwrap_or_default().trim_matches(['[', ']']);
    let config = tls(options)?.domain_name(host).timeout(NODE_TIMEOUT);
    endpoint.tls_config(config).map_err(|error| {
        let why = std::error::Error::source(&error).map_or(error.to_string(), ToString::to_string);
        ErrorKind::Invalid.because(format_args!("cannot set up TLS: {why}"))
    })
}

fn tls(options: &Options) -> Result<ClientTlsConfig> {
    let config = match &options.ca {
        // `tonic` would take it for an empty list.
        Some(pem) if !String::from_utf8_lossy(pem).contains("-----BEGIN CERTIFICATE-----") => {
            return Err(ErrorKind::Invalid.because("the CA is not a certificate in PEM"));
        }
        Some(pem) => ClientTlsConfig::new().ca_certificate(Certificate::from_pem(pem)),
        None => ClientTlsConfig::new().with_native_roots(),
    };
    Ok(options.identity.iter().fold(config, |config, it| config.identity(it.0.clone())))
}
