//! The CA certificates that backends are verified against.

use std::path::Path;

use pingora::tls::{RootCertStore, load_native_certs};

use super::{ConfigError, Keystone, Pem};

impl Keystone {
    /// Loads `ca_file`, or the system's CA certificates if it is not set.
    pub fn roots(&self) -> Result<RootCertStore, ConfigError> {
        let roots = match &self.ca_file {
            Some(file) => {
                roots_in(file).map_err(|problem| format!("{}: {problem}", file.display()))
            }
            None if self.urls.iter().any(|url| url.is_tls) => system_roots(),
            // Plain HTTP needs no roots, and must work on a system that has none.
            None => Ok(RootCertStore::empty()),
        };
        roots.map_err(|problem| ConfigError::at("keystone.ca_file", problem))
    }

    /// Loads both `ca_file` and the system's CA certificates, because a catalog endpoint may use
    /// either. Unreadable files are skipped, and show up as verification errors.
    pub fn roots_including_system(&self) -> RootCertStore {
        let mut roots = system_roots().unwrap_or(RootCertStore::empty());
        if let Some(file) = &self.ca_file
            && let Ok(own) = roots_in(file)
        {
            roots.roots.extend(own.roots);
        }
        roots
    }
}

fn roots_in(file: &Path) -> Result<RootCertStore, String> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(Pem::read(file)?.certificates()?);
    if roots.is_empty() {
        return Err("none of its certificates can be read".into());
    }
    Ok(roots)
}

fn system_roots() -> Result<RootCertStore, String> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(load_native_certs().unwrap_or_default());
    if roots.is_empty() {
        return Err("is needed, as the system's CA certificates cannot be loaded".into());
    }
    Ok(roots)
}
