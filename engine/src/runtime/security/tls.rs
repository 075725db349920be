//! A node's three uses of TLS.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use rota_wire::protocol::{authorities, certificates};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{PrivateKeyDer, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, ServerConfig};

use super::TlsFiles;

#[derive(Clone)]
pub(in crate::runtime) struct Tls {
    pub for_clients: Arc<ServerConfig>,
    /// Between peers, both ends show a certificate.
    pub for_peers: Arc<ServerConfig>,
    pub to_peers: Arc<ClientConfig>,
}

impl Tls {
    pub(super) fn new(files: &TlsFiles, [chain, key, roots]: [&str; 3]) -> Result<Self> {
        let unusable = |flag: &str, path: &Path, why: String| {
            anyhow!("cannot use {path:?}, from {flag}: {why}")
        };
        let chain =
            certificates(chain).map_err(|why| unusable("--tls-cert", &files.certificate, why))?;
        let roots = Arc::new(
            authorities(roots).map_err(|why| unusable("--tls-ca", &files.authorities, why))?,
        );
        // The parser's own error may quote a line of the key.
        let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).map_err(|_| {
            unusable(
                "--tls-key",
                &files.key,
                "it has no whole, unencrypted private key in PEM form".into(),
            )
        })?;

        let provider = rota_wire::protocol::cryptography();
        let verifier =
            WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone()).build()?;
        // Its peers would find this too, and only this node can say which file is at fault.
        verifier
            .verify_client_cert(&chain[0], &chain[1..], UnixTime::now())
            .with_context(|| {
                format!(
                    "peers would refuse {:?}: it must be valid now, come from an authority \
                     in {:?}, and allow both server and client use",
                    files.certificate, files.authorities
                )
            })?;
        let server = || {
            ServerConfig::builder_with_provider(provider.clone())
                .with_safe_default_protocol_versions()
        };
        let for_clients = server()?
            .with_no_client_auth()
            .with_single_cert(chain.clone(), key.clone_key());
        let for_clients = for_clients.with_context(|| {
            format!("{:?} is not the key of {:?}", files.key, files.certificate)
        })?;
        let mut for_peers = server()?
            .with_client_cert_verifier(verifier)
            .with_single_cert(chain.clone(), key.clone_key())?;
        // A resumed session would outlast the certificate that began it.
        for_peers.send_tls13_tickets = 0;
        let to_peers = ClientConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()?;
        Ok(Self {
            for_clients: Arc::new(for_clients),
            for_peers: Arc::new(for_peers),
            to_peers: Arc::new(
                to_peers
                    .with_root_certificates(roots)
                    .with_client_auth_cert(chain, key)?,
            ),
        })
    }
}
