//! The `ssl*` parameters of `libpq`.

use std::io::ErrorKind::NotFound;
use std::path::PathBuf;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer};
use rustls::version::{TLS12, TLS13};
use rustls::{ClientConfig, SupportedProtocolVersion};
use tokio_postgres::config::{SslMode, SslNegotiation};

use super::parameters::{Parameter, Parameters, in_home};
use super::verifier::Verifier;
use crate::{Error, tls};

const MODES: &[&str] = &["disable", "allow", "prefer", "require", "verify-ca", "verify-full"];
const VERSIONS: &[&str] = &["TLSv1", "TLSv1.1", "TLSv1.2", "TLSv1.3"];

pub(super) struct Ssl {
    /// One of [`MODES`].
    mode: &'static str,
    pub(super) negotiation: SslNegotiation,
    /// `None` stands for the system's roots.
    roots: Option<File>,
    revocations: File,
    /// The client's certificate and its key, unless `sslcertmode` is `disable`.
    identity: Option<(File, File)>,
    versions: Vec<&'static SupportedProtocolVersion>,
    sends_name: bool,
}

impl Ssl {
    pub(super) fn take(parameters: &mut Parameters) -> Result<Self, Error> {
        let roots = File::take(parameters, "sslrootcert", "root.crt");
        let roots = roots.named.as_ref().is_none_or(|it| it.value != "system").then_some(roots);
        let is_required = parameters.number::<i32>("requiressl")? == Some(1);
        let mode = match parameters.take("sslmode") {
            // Some hosts give out this mode, which comes from the driver for Node.js.
            Some(mode) if mode.value == "no-verify" => "require",
            Some(mode) => MODES.iter().copied().find(|it| *it == mode.value).ok_or_else(|| {
                mode.refuse("must be disable, allow, prefer, require, verify-ca or verify-full")
            })?,
            None if roots.is_none() => "verify-full",
            None if is_required => "require",
            None => "prefer",
        };
        if roots.is_none() && mode != "verify-full" {
            return Err(Error::misconfigured("sslrootcert=system needs sslmode=verify-full"));
        }
        let negotiation = match parameters.choice("sslnegotiation", &["postgres", "direct"])? {
            Some("direct") if matches!(mode, "disable" | "allow" | "prefer") => {
                return Err(Error::misconfigured(
                    "sslnegotiation=direct needs sslmode=require, verify-ca or verify-full",
                ));
            }
            Some("direct") => SslNegotiation::Direct,
            _ => SslNegotiation::Postgres,
        };

        let certificate = File::take(parameters, "sslcert", "postgresql.crt");
        let key = File::take(parameters, "sslkey", "postgresql.key");
        let certificate_mode = parameters.take("sslcertmode");
        if let Some(other) =
            certificate_mode.as_ref().filter(|it| !["allow", "disable"].contains(&&*it.value))
        {
            return Err(
                other.refuse("must be allow or disable: Ordino cannot check that a server asked")
            );
        }
        let sends_identity = certificate_mode.is_none_or(|mode| mode.value == "allow");

        let oldest = parameters.choice("ssl_min_protocol_version", VERSIONS)?.unwrap_or("TLSv1.2");
        let newest = parameters.choice("ssl_max_protocol_version", VERSIONS)?.unwrap_or("TLSv1.3");
        let versions = [("TLSv1.2", &TLS12), ("TLSv1.3", &TLS13)].into_iter();
        let versions = versions.filter(|(name, _)| (oldest..=newest).contains(name));
        let versions: Vec<_> = versions.map(|(_, version)| version).collect();
        if versions.is_empty() {
            return Err(Error::misconfigured(
                "ssl_min_protocol_version and ssl_max_protocol_version must allow TLSv1.2 or TLSv1.3",
            ));
        }
        Ok(Self {
            mode,
            negotiation,
            roots,
            revocations: File::take(parameters, "sslcrl", "root.crl"),
            identity: sends_identity.then_some((certificate, key)),
            versions,
            sends_name: parameters.choice("sslsni", &["0", "1"])? != Some("0"),
        })
    }

    pub(super) fn mode(&self) -> SslMode {
        match self.mode {
            "disable" => SslMode::Disable,
            "allow" | "prefer" => SslMode::Prefer,
            _ => SslMode::Require,
        }
    }

    /// Whether to connect without TLS if a certificate, key or revocation file is unusable, as `libpq`
    /// does.
    pub(super) fn may_ignore_files(&self) -> bool {
        let identity = self.identity.iter().flat_map(|(certificate, key)| [certificate, key]);
        let mut files = self.roots.iter().chain([&self.revocations]).chain(identity);
        self.mode() == SslMode::Prefer
            && !files.any(|file| file.named.as_ref().is_some_and(|it| it.is_from_url))
    }

    /// Reads the files afresh, so that certificates can be replaced while Ordino runs.
    pub(super) fn client_config(&self) -> Result<ClientConfig, Error> {
        let builder = ClientConfig::builder_with_provider(tls::provider())
            .with_protocol_versions(&self.versions)
            .map_err(Error::misconfigured)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(self.verifier()?));
        let mut config = match self.read_identity()? {
            Some((chain, key)) => builder
                .with_client_auth_cert(chain, key)
                .map_err(|error| Error::misconfigured(error).context("sslcert and sslkey"))?,
            None => builder.with_no_client_auth(),
        };
        config.enable_sni = self.sends_name;
        if self.negotiation == SslNegotiation::Direct {
            config.alpn_protocols = vec![b"postgresql".to_vec()];
        }
        Ok(config)
    }

    /// As in `libpq`, a file of roots makes every mode check the issuer.
    fn verifier(&self) -> Result<Verifier, Error> {
        let must_verify = self.mode.starts_with("verify");
        let roots = self.roots.as_ref().map(|file| file.read_pem(must_verify)).transpose()?;
        let roots = match roots.flatten() {
            Some(roots) => roots,
            None if must_verify => rustls_native_certs::load_native_certs().certs,
            None => return Ok(Verifier::accepting_all()),
        };
        let revocations = self.revocations.read_pem::<CertificateRevocationListDer>(false)?;
        Verifier::new(roots, revocations.unwrap_or_default(), self.mode == "verify-full")
    }

    fn read_identity(
        &self,
    ) -> Result<Option<(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>)>, Error> {
        let Some((certificate, key)) = &self.identity else { return Ok(None) };
        let Some(chain) = certificate.read_pem(false)? else { return Ok(None) };
        let key = key.read_pem(true)?.and_then(|keys| keys.into_iter().next());
        let missing =
            "a client certificate needs its key; give sslkey, or ~/.postgresql/postgresql.key";
        Ok(Some((chain, key.ok_or(Error::misconfigured(missing))?)))
    }
}

/// A file that a parameter names, or else the default one in `~/.postgresql`.
struct File {
    named: Option<Parameter>,
    default: Option<PathBuf>,
}

impl File {
    fn take(parameters: &mut Parameters, name: &str, default: &str) -> Self {
        Self { named: parameters.take(name), default: in_home(&format!(".postgresql/{default}")) }
    }

    /// The items in the file, or `None` if the file is missing. The file must exist if the URL names
    /// it. If `is_needed`, it must also exist if a service file or an environment variable names it.
    fn read_pem<T: PemObject>(&self, is_needed: bool) -> Result<Option<Vec<T>>, Error> {
        let (label, path, may_be_missing) = match (&self.named, &self.default) {
            (Some(it), _) => (&*it.label, PathBuf::from(&it.value), !is_needed && !it.is_from_url),
            (None, Some(path)) => ("the file", path.clone(), true),
            (None, None) => return Ok(None),
        };
        let refuse =
            |why: &str| Error::misconfigured(format_args!("{label} {}: {why}", path.display()));
        let content = match std::fs::read(&path) {
            Ok(content) => content,
            // A service often runs with the home directory of a user whose files it cannot see.
            Err(error) if may_be_missing && (error.kind() == NotFound || !path.exists()) => {
                return Ok(None);
            }
            Err(error) => return Err(refuse(&error.to_string())),
        };
        let content = content.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&content);
        let items: Option<Vec<_>> = T::pem_slice_iter(content).map(Result::ok).collect();
        let items = items.filter(|items| !items.is_empty());
        items.map(Some).ok_or_else(|| refuse("it is not in PEM, or it is encrypted"))
    }
}
