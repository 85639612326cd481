//! Who a certificate says its holder is.

use rustls::pki_types::CertificateDer;

#[derive(Debug, Default)]
pub struct Identity {
    pub uris: Vec<String>,
    pub hosts: Vec<String>,
    /// SHA-256 of the certificate, in hex.
    pub hash: String,
}

impl Identity {
    /// Believe it only if `certificate` has been verified.
    pub fn of(certificate: &CertificateDer) -> Identity {
        let hash = hex::encode(ring::digest::digest(&ring::digest::SHA256, certificate));
        let Ok(parsed) = webpki::EndEntityCert::try_from(certificate) else {
            return Identity { hash, ..Identity::default() };
        };
        Identity {
            uris: parsed.valid_uri_names().map(str::to_owned).collect(),
            hosts: parsed.valid_dns_names().map(str::to_owned).collect(),
            hash,
        }
    }
}
