//! Mutual TLS between sidecars.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, anyhow, bail};
use policy_lang::Files;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{AlertDescription, CertificateError, ClientConfig, Error, RootCertStore, ServerConfig};

use super::identity::Identity;

/// Offered beside the real protocol, and never chosen. It tells a sidecar's TLS from that of a service.
pub const SIDECAR_MARK: &[u8] = b"safenom/1";

#[derive(Clone, Debug)]
pub struct TlsFiles {
    pub cert: PathBuf,
    pub key: PathBuf,
    pub ca: PathBuf,
    /// Whether ingress takes only peers with a certificate.
    pub strict: bool,
}

pub struct Tls {
    /// Chooses HTTP/2 for a client that offers it.
    pub server: Arc<ServerConfig>,
    pub http1_server: Arc<ServerConfig>,
    /// What this sidecar's own certificate says.
    pub own: Arc<Identity>,
    pub http1_client: Arc<ClientConfig>,
    pub http2_client: Arc<ClientConfig>,
    pub strict: bool,
}

impl Tls {
    pub fn load(paths: &TlsFiles, files: &dyn Files) -> anyhow::Result<Tls> {
        let identity = identity(&paths.cert, &paths.key, files)?;
        let mut roots = RootCertStore::empty();
        for root in certificates(&paths.ca, files).context("--tls-ca")? {
            roots.add(root).with_context(|| {
                format!("--tls-ca: {} holds a certificate that is not valid", paths.ca.display())
            })?;
        }
        let roots = Arc::new(roots);
        let provider = provider();
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone());
        let verifier = if paths.strict { verifier } else { verifier.allow_unauthenticated() }.build()?;

        if let Some((own, intermediates)) = identity.cert.split_first() {
            match verifier.verify_client_cert(own, intermediates, UnixTime::now()) {
                Err(Error::InvalidCertificate(
                    CertificateError::Expired | CertificateError::ExpiredContext { .. },
                )) => {
                    bail!("--tls-cert: the certificate in {} has expired", paths.cert.display())
                }
                // Peers may trust other CAs than this sidecar does, so this is no error.
                Err(error) => {
                    tracing::warn!(cause = explain(&error), "peers with this --tls-ca will refuse --tls-cert")
                }
                Ok(_) => {}
            }
        }
        let own = Arc::new(Identity::of(identity.end_entity_cert()?));
        let identity = Arc::new(SingleCertAndKey::from(identity));
        let server =
            ServerConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions()?;
        let server = server.with_client_cert_verifier(verifier);
        let mut server = server.with_cert_resolver(identity.clone());
        server.alpn_protocols = vec![b"http/1.1".to_vec(), b"http/1.0".to_vec()];
        let http1_server = Arc::new(server.clone());
        server.alpn_protocols.insert(0, b"h2".to_vec());
        let client = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
        let client = client.with_root_certificates(roots).with_client_cert_resolver(identity);
        let offering = |protocol: &[u8]| {
            let mut client = client.clone();
            client.alpn_protocols = vec![protocol.to_vec(), SIDECAR_MARK.to_vec()];
            Arc::new(client)
        };
        Ok(Tls {
            server: Arc::new(server),
            http1_server,
            own,
            http1_client: offering(b"http/1.1"),
            http2_client: offering(b"h2"),
            strict: paths.strict,
        })
    }
}

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds in seconds and is small")]
pub fn provider() -> Arc<CryptoProvider> {
    use rustls::crypto::ring::{default_provider, kx_group};
    // The provider's own order begins with P-384, which costs several times as much for each new connection.
    let kx_groups = vec![kx_group::X25519, kx_group::SECP256R1, kx_group::SECP384R1];
    Arc::new(CryptoProvider { kx_groups, ..default_provider() })
}

/// The files of `--tls-cert` and `--tls-key`, checked against each other.
pub fn identity(cert: &Path, key: &Path, files: &dyn Files) -> anyhow::Result<CertifiedKey> {
    let chain = certificates(cert, files).context("--tls-cert")?;
    let private = PrivateKeyDer::from_pem_slice(&pem(key, files).context("--tls-key")?)
        .map_err(|_| anyhow!("--tls-key: {} holds no unencrypted PEM private key", key.display()))?;
    CertifiedKey::from_der(chain, private, &provider()).map_err(|error| match error {
        Error::InconsistentKeys(_) => anyhow!(
            "--tls-key: the key in {} does not match the certificate in {}",
            key.display(),
            cert.display()
        ),
        other => anyhow!("--tls-cert and --tls-key cannot be used: {other}"),
    })
}

fn pem(path: &Path, files: &dyn Files) -> anyhow::Result<Vec<u8>> {
    let bytes = files.read(path).with_context(|| format!("cannot read {}", path.display()))?;
    Ok(policy_lang::text::to_utf8(&bytes).unwrap_or_default().into_owned())
}

fn certificates(path: &Path, files: &dyn Files) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&pem(path, files)?).collect();
    found
        .ok()
        .filter(|found| !found.is_empty())
        .ok_or_else(|| anyhow!("{} holds no PEM certificate", path.display()))
}

/// A handshake's failure in words that say what to mend.
pub fn explain(error: &Error) -> String {
    use {AlertDescription as Alert, CertificateError as Certificate};
    match error {
        Error::InvalidCertificate(Certificate::UnknownIssuer | Certificate::BadSignature) => {
            "the certificate is from an unknown CA, not from one in --tls-ca".into()
        }
        Error::InvalidCertificate(Certificate::Expired | Certificate::ExpiredContext { .. }) => {
            "the peer's certificate has expired".into()
        }
        Error::NoCertificatesPresented => "the peer sent no certificate, and --tls-ingress is strict".into(),
        Error::AlertReceived(Alert::UnknownCA | Alert::DecryptError) => {
            "the peer does not trust the CA of --tls-cert".into()
        }
        Error::AlertReceived(Alert::CertificateExpired) => "the peer says that --tls-cert has expired".into(),
        Error::InvalidMessage(_) => "the peer does not speak TLS".into(),
        other => format!("TLS failed: {other}"),
    }
}
