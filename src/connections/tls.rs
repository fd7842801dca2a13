//! TLS termination, with a certificate that can be replaced at run time.

use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;

use arc_swap::ArcSwap;
use pingora::listeners::tls::Acceptor;
use rustls::ServerConfig;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use x509_parser::certificate::Validity;
use x509_parser::parse_x509_certificate;

use crate::config::{ConfigError, Pem, Tls};
use crate::util::stream::crypto_provider;

const UNSUPPORTED_KEY: &str = "the key must be RSA of 2048 to 8192 bits, ECDSA on the named curve \
    P-256, P-384 or P-521, or Ed25519. Other curves, Ed448 and RSA-PSS keys are not supported";

/// The listener's certificate chain and private key.
pub struct Certificate(ArcSwap<CertifiedKey>);

impl Certificate {
    /// Reads the chain and the key, and checks that they match.
    pub fn load(files: &Tls) -> Result<Self, ConfigError> {
        let bad_chain = |problem: &dyn Display| unusable("cert_file", &files.cert_file, problem);
        let bad_key = |problem: &dyn Display| unusable("key_file", &files.key_file, problem);

        let pem = Pem::read(&files.cert_file).map_err(|problem| bad_chain(&problem))?;
        let chain = pem.certificates().map_err(|problem| bad_chain(&problem))?;
        let pem = Pem::read(&files.key_file).map_err(|problem| bad_key(&problem))?;
        let key = pem.key().map_err(|problem| bad_key(&problem))?;
        let Ok(key) = crypto_provider().key_provider.load_private_key(key) else {
            return Err(bad_key(&UNSUPPORTED_KEY));
        };

        let mut keys_in_chain = Vec::new();
        for der in &chain {
            let Ok((_, certificate)) = parse_x509_certificate(der) else {
                return Err(bad_chain(&"one of its certificates is damaged"));
            };
            keys_in_chain.push(certificate.tbs_certificate.subject_pki.raw);
        }
        let is_ours = |in_chain: &&[u8]| key.public_key().is_some_and(|ours| *ours == **in_chain);
        match keys_in_chain.iter().position(is_ours) {
            Some(0) => Ok(Self(ArcSwap::from_pointee(CertifiedKey::new(chain, key)))),
            Some(_) => Err(bad_chain(
                &"the server's certificate must come first, before its CA's",
            )),
            None => Err(bad_key(
                &"it does not match the first certificate in cert_file",
            )),
        }
    }

    /// Uses `newer` for new connections, and returns whether it differs from the old certificate.
    pub fn replace_with(&self, newer: Self) -> bool {
        let newer = newer.0.into_inner();
        let older = self.0.swap(newer.clone());
        older.cert != newer.cert
    }

    /// Returns the validity period of the server's certificate.
    pub fn validity(&self) -> Option<Validity> {
        let current = self.0.load();
        let (_, leaf) = parse_x509_certificate(current.cert.first()?).ok()?;
        Some(leaf.validity().clone())
    }

    /// Returns a TLS acceptor that always presents the current certificate.
    pub fn acceptor(self: Arc<Self>) -> Acceptor {
        let mut config = ServerConfig::builder_with_provider(crypto_provider())
            .with_safe_default_protocol_versions()
            .expect("the provider has TLS 1.2 and 1.3")
            .with_no_client_auth()
            .with_cert_resolver(self);
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into(), b"http/1.0".into()];
        Acceptor::from_server_config(Arc::new(config))
    }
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
