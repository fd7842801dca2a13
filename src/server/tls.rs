//! The listener's certificate, which can be replaced while connections stay open.

use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;

use arc_swap::ArcSwap;
use pingora::listeners::tls::Acceptor;
use rustls::ServerConfig;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;

use crate::config::{ConfigError, Tls};

pub struct Certificate(ArcSwap<CertifiedKey>);

impl Certificate {
    pub fn load(files: &Tls) -> Result<Self, ConfigError> {
        let bad_chain = |problem: &dyn Display| unusable("cert_file", &files.cert_file, problem);
        let bad_key = |problem: &dyn Display| unusable("key_file", &files.key_file, problem);

        // The PEM parser's errors can quote a line of the file, which may be a key's.
        let pem = std::fs::read(&files.cert_file).map_err(|error| bad_chain(&error))?;
        let chain: Option<Vec<_>> = CertificateDer::pem_slice_iter(&pem)
            .map(Result::ok)
            .collect();
        let chain = chain.filter(|chain| !chain.is_empty());
        let chain = chain
            .ok_or_else(|| bad_chain(&"expected a PEM chain, the server's certificate first"))?;
        let pem = std::fs::read(&files.key_file).map_err(|error| bad_key(&error))?;
        let key = PrivateKeyDer::from_pem_slice(&pem);
        let key = key.map_err(|_| bad_key(&"expected a PEM private key without a passphrase"))?;

        match CertifiedKey::from_der(chain, key, &provider()) {
            Ok(certified) => Ok(Self(ArcSwap::from_pointee(certified))),
            Err(rustls::Error::InconsistentKeys(_)) => Err(bad_key(
                &"it does not match the first certificate in cert_file",
            )),
            Err(error @ rustls::Error::InvalidCertificate(_)) => Err(bad_chain(&error)),
            Err(error) => Err(bad_key(&error)),
        }
    }

    pub fn replace_with(&self, newer: Self) {
        self.0.store(newer.0.into_inner());
    }

    pub fn leaf(&self) -> Option<CertificateDer<'static>> {
        self.0.load().cert.first().cloned()
    }

    pub fn acceptor(self: Arc<Self>) -> Acceptor {
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .expect("pingora's provider has TLS 1.2 and 1.3")
            .with_no_client_auth()
            .with_cert_resolver(self);
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into(), b"http/1.0".into()];
        Acceptor::from_server_config(Arc::new(config))
    }
}

/// The cryptography that pingora's connectors use too.
fn provider() -> Arc<CryptoProvider> {
    pingora::tls::install_default_crypto_provider();
    CryptoProvider::get_default()
        .expect("a provider was just installed")
        .clone()
}

fn unusable(key: &str, file: &Path, problem: &dyn Display) -> ConfigError {
    ConfigError::at(
        format!("server.tls.{key}"),
        format!("{}: {problem}", file.display()),
    )
}

impl ResolvesServerCert for Certificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.0.load_full())
    }
}

impl std::fmt::Debug for Certificate {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Certificate(..)")
    }
}
