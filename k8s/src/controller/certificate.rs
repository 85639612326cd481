//! The webhook's certificate, and the API server's trust in it.
//!
//! A new certificate comes with a new CA, so that no CA's key is ever stored. No call fails meanwhile, because the
//! changes come in this order: the Secret has the new one, the API server trusts both CAs, each replica begins to serve
//! the new one, and only well after that is the old CA dropped. That holds whoever changed the Secret.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use anyhow::Context;
use kube::ResourceExt;
use rcgen::{BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair};
use rustls::RootCertStore;
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::ServerCertVerifier;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::sign::CertifiedKey;
use serde_json::{Value, json};

use super::{CertificateSource, Controller};
use crate::cluster::api::{Object, SECRET, annotation, decoded, encoded, is_ours};
use crate::items;
use crate::webhook::{Identity, provider};

/// For every API server to have seen a new CA.
const SPREAD: Duration = Duration::from_secs(3);
/// For every replica to have moved to a new certificate.
const KEEP_OLD_CA: Duration = Duration::from_secs(300);
const MAX_OLD_CAS: usize = 8;
/// For an API server whose clock is behind.
const BACKDATE: Duration = Duration::from_secs(3600);
/// How long before its end a certificate is renewed, unless its whole life is short.
const MARGIN: Duration = Duration::from_secs(30 * 24 * 3600);
const POLL: Duration = Duration::from_millis(200);

/// The CA that this replica last saw in the Secret, and since when.
#[derive(Default)]
pub(super) struct Trust(Option<(Vec<String>, Instant)>);

fn entry(secret: &Object, name: &str) -> Option<String> {
    decoded(&secret.data["data"][name]).filter(|text| !text.trim().is_empty())
}

/// Each certificate in a PEM text.
fn blocks(pem: &str) -> Vec<String> {
    let blocks = pem.split_inclusive("-----END CERTIFICATE-----");
    blocks
        .filter_map(|block| Some(block[block.find("-----BEGIN CERTIFICATE-----")?..].replace('\r', "")))
        .collect()
}

/// A certificate that comes with no CA has to be trusted itself.
fn authorities(secret: &Object) -> Vec<String> {
    blocks(&entry(secret, "ca.crt").or_else(|| entry(secret, "tls.crt")).unwrap_or_default())
}

fn trusted_by(webhook: &Value) -> Vec<String> {
    blocks(&decoded(&webhook["clientConfig"]["caBundle"]).unwrap_or_default())
}

fn load(secret: &Object) -> anyhow::Result<CertifiedKey> {
    let text = |name| entry(secret, name).with_context(|| format!("its Secret has no {name}"));
    let chain = CertificateDer::pem_slice_iter(text("tls.crt")?.as_bytes()).collect::<Result<_, _>>();
    let key =
        PrivateKeyDer::from_pem_slice(text("tls.key")?.as_bytes()).ok().context("tls.key is no PEM key")?;
    Ok(CertifiedKey::from_der(chain.context("tls.crt")?, key, &provider())?)
}

/// One from cert-manager is left over from before the chart's values changed, and nothing else would renew it.
fn is_renewable(secret: &Object) -> bool {
    is_ours(secret) || annotation(secret, "cert-manager.io/certificate-name").is_some()
}

/// Whether it will still be good for `host` after `margin`.
fn lasts(secret: &Object, host: &str, margin: Duration) -> bool {
    let verify = || {
        let mut roots = RootCertStore::empty();
        for authority in authorities(secret) {
            roots.add(CertificateDer::from_pem_slice(authority.as_bytes())?)?;
        }
        let verifier = WebPkiServerVerifier::builder_with_provider(Arc::new(roots), provider()).build()?;
        let then = UnixTime::since_unix_epoch(SystemTime::now().duration_since(UNIX_EPOCH)? + margin);
        let (own, host) = (load(secret)?, ServerName::try_from(host)?);
        anyhow::Ok(verifier.verify_server_cert(own.end_entity_cert()?, &[], &host, &[], then)?)
    };
    verify().is_ok()
}

/// The `data` of a Secret.
fn issue(host: &str, lifetime: Duration) -> anyhow::Result<Value> {
    let now = rcgen::date_time_ymd(1970, 1, 1) + SystemTime::now().duration_since(UNIX_EPOCH)?;
    let params = |name: String, hosts: Vec<String>| {
        let mut params = CertificateParams::new(hosts)?;
        params.distinguished_name.push(DnType::CommonName, name);
        (params.not_before, params.not_after) = (now - BACKDATE, now + lifetime);
        anyhow::Ok(params)
    };
    let (ca_key, key) = (KeyPair::generate()?, KeyPair::generate()?);
    let mut ca = params(format!("safenom-webhook-ca-{:08x}", rand::random::<u32>()), Vec::new())?;
    ca.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    let ca_certificate = ca.self_signed(&ca_key)?;
    let mut own = params("safenom-webhook".into(), vec![host.to_owned()])?;
    own.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    let certificate = own.signed_by(&key, &Issuer::new(ca, ca_key))?;
    Ok(json!({
        "ca.crt": encoded(&ca_certificate.pem()),
        "tls.crt": encoded(&certificate.pem()),
        "tls.key": encoded(&key.serialize_pem()),
    }))
}

impl Controller {
    /// Makes a certificate if there is none, and again when it is about to run out.
    pub(super) async fn keep_certificate(&self) -> anyhow::Result<()> {
        let (namespace, name) = (&self.options.namespace, &self.options.tls_secret);
        let CertificateSource::Own(lifetime) = self.options.certificate else {
            return self
                .view
                .tls_secret
                .only()
                .map(drop)
                .with_context(|| format!("the Secret {name} does not exist"));
        };
        let host = format!("{}.{namespace}.svc", self.options.name);
        let written = match self.view.tls_secret.only() {
            None => {
                let secret = json!({"type": "kubernetes.io/tls", "data": issue(&host, lifetime)?});
                self.cluster.create(SECRET, &SECRET.object(namespace, name, secret)).await?
            }
            Some(secret) if is_renewable(&secret) && !lasts(&secret, &host, MARGIN.min(lifetime / 3)) => {
                let mut secret = Object::clone(&secret);
                secret.data["data"] = issue(&host, lifetime)?;
                // The chart states the CA only of a certificate that it made itself.
                secret.labels_mut().remove("app.kubernetes.io/managed-by");
                self.cluster.replace(SECRET, &secret).await?
            }
            Some(_) => None,
        };
        if written.is_some() {
            tracing::info!("made a certificate for the webhook");
        }
        Ok(())
    }

    pub(super) async fn keep_trust(&self, trust: &mut Trust) -> anyhow::Result<()> {
        let Some(secret) = self.view.tls_secret.only() else { return Ok(()) };
        if self.options.certificate == CertificateSource::CertManager {
            return Ok(());
        }
        // The replicas stay with the old certificate if this one is of no use.
        load(&secret)?;
        let current = authorities(&secret);
        trust.0.take_if(|(seen, _)| *seen != current);
        let (_, since) = trust.0.get_or_insert_with(|| (current.clone(), Instant::now()));
        let is_settled = since.elapsed() > KEEP_OLD_CA;
        for (kind, table) in &self.view.webhook_configurations {
            let Some(present) = table.only() else { continue };
            let mut configuration = Object::clone(&present);
            for webhook in configuration.data["webhooks"].as_array_mut().into_iter().flatten() {
                let trusted = trusted_by(webhook);
                // The latest CA comes first. If that is not ours, newer replicas have another Secret.
                let may_drop_old = is_settled && trusted.starts_with(&current) && trusted != current;
                if may_drop_old || !current.iter().all(|authority| trusted.contains(authority)) {
                    let old =
                        trusted.iter().filter(|authority| !may_drop_old && !current.contains(authority));
                    let wanted: Vec<String> = current.iter().chain(old.take(MAX_OLD_CAS)).cloned().collect();
                    webhook["clientConfig"]["caBundle"] = encoded(&(wanted.join("\n") + "\n"));
                }
            }
            if configuration != *present {
                self.cluster.replace(*kind, &configuration).await?;
            }
        }
        Ok(())
    }

    fn is_trusted(&self, secret: &Object) -> bool {
        let needed = authorities(secret);
        let trusts = |webhook: &Value| needed.iter().all(|authority| trusted_by(webhook).contains(authority));
        let all_trust = |configuration: Arc<Object>| items(&configuration.data["webhooks"]).all(trusts);
        // cert-manager hands on no CA from an issuer that names none.
        (self.options.certificate == CertificateSource::CertManager && entry(secret, "ca.crt").is_none())
            || self.view.webhook_configurations.iter().all(|(_, table)| table.only().is_some_and(all_trust))
    }

    /// Every replica serves the Secret's certificate, from when the API server trusts it.
    pub(super) async fn follow_certificate(self: Arc<Self>, identity: Arc<Identity>) {
        let mut served: Option<Arc<Object>> = None;
        loop {
            let is_new =
                |secret: &Arc<Object>| served.as_ref().is_none_or(|served| served.data != secret.data);
            if let Some(secret) =
                self.view.tls_secret.only().filter(|secret| is_new(secret) && self.is_trusted(secret))
            {
                if served.is_some() {
                    tokio::time::sleep(SPREAD).await;
                }
                let serve = load(&secret).map(|certificate| {
                    identity.set(certificate);
                    tracing::info!("serving a new certificate");
                    served = Some(secret);
                });
                self.note("load the webhook's certificate", serve);
            }
            tokio::time::sleep(POLL).await;
        }
    }
}
