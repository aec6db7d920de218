//! The address of `ordino store`, and the credentials to present to it.

use tonic::metadata::AsciiMetadataValue;
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint, Identity};

use crate::error::with_causes;
use crate::server_url::ServerUrl;
use crate::{Error, tls};

/// Where `ordino store` listens unless told otherwise.
const PORT: u16 = 7420;

pub(super) struct Target {
    pub(super) endpoint: Endpoint,
    pub(super) authorization: Option<AsciiMetadataValue>,
}

impl Target {
    /// Reads the files that `url` names, so each new connection uses their current content.
    pub(super) fn read(mut url: ServerUrl) -> Result<Self, Error> {
        let hosts = url.hosts(PORT)?;
        let ([(host, port)], []) = (&hosts[..], &url.path_segments()[..]) else {
            return Err(Error::misconfigured(
                "write store://HOST:PORT, or store://:TOKEN@HOST:PORT",
            ));
        };
        let tls = (url.scheme == "stores").then(|| tls_config(&mut url, host)).transpose()?;
        let authorization = authorization(&mut url)?;
        url.expect_no_more_options()?;

        let host = if host.contains(':') { format!("[{host}]") } else { host.clone() };
        let scheme = if tls.is_some() { "https" } else { "http" };
        let endpoint = Endpoint::from_shared(format!("{scheme}://{host}:{port}"));
        let endpoint = match tls {
            Some(tls) => endpoint.and_then(|endpoint| endpoint.tls_config(tls)),
            None => endpoint,
        };
        let endpoint = endpoint.map_err(|error| Error::misconfigured(with_causes(&error)))?;
        Ok(Self { endpoint, authorization })
    }
}

fn tls_config(url: &mut ServerUrl, host: &str) -> Result<ClientTlsConfig, Error> {
    let config = ClientTlsConfig::new().domain_name(host);
    let config = match url.take_file("cacert")? {
        Some(pem) => config.ca_certificate(Certificate::from_pem(pem)),
        None => config.with_native_roots(),
    };
    Ok(match tls::identity(url.take_file("cert")?, url.take_file("key")?)? {
        Some((certificate, key)) => config.identity(Identity::from_pem(certificate, key)),
        None => config,
    })
}

fn authorization(url: &mut ServerUrl) -> Result<Option<AsciiMetadataValue>, Error> {
    let from_file =
        url.take_file("token_file")?.map(|it| String::from_utf8_lossy(&it).into_owned());
    let token = match (url.password().or(url.user()), from_file) {
        (Some(_), Some(_)) => {
            return Err(Error::misconfigured("give a token or token_file, not both"));
        }
        (Some(token), None) | (None, Some(token)) => token,
        (None, None) => return Ok(None),
    };
    let header = AsciiMetadataValue::try_from(format!("Bearer {}", token.trim()));
    let mut header = header.map_err(|_| {
        Error::misconfigured("the token has characters that are not allowed in a header")
    })?;
    header.set_sensitive(true);
    Ok(Some(header))
}
