//! The CAs that backends are verified against.

use pingora::tls::{RootCertStore, load_native_certs};

use super::{ConfigError, Keystone, Pem};

impl Keystone {
    /// Reads them as they are now.
    pub fn roots(&self) -> Result<RootCertStore, ConfigError> {
        let mut roots = RootCertStore::empty();
        let unusable = |problem: String| ConfigError::at("keystone.ca_file", problem);
        if let Some(file) = &self.ca_file {
            let unusable = |problem: &str| unusable(format!("{}: {problem}", file.display()));
            let pem = Pem::read(file).map_err(|problem| unusable(&problem))?;
            roots.add_parsable_certificates(pem.certificates().map_err(unusable)?);
            if roots.is_empty() {
                return Err(unusable("none of its certificates can be read"));
            }
        // Plain HTTP needs no roots, and must work on a system that has none.
        } else if self.urls.iter().any(|url| url.is_tls) {
            roots.add_parsable_certificates(load_native_certs().unwrap_or_default());
            if roots.is_empty() {
                let problem = "is needed, as the system's CA certificates cannot be loaded";
                return Err(unusable(problem.into()));
            }
        }
        Ok(roots)
    }
}
