//! Parsing of Keystone's URLs.

use std::fmt;
use std::net::SocketAddr;
use std::os::unix::net;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;

use http::Uri;

use super::OwnHeaders;

/// The parts of one of `keystone.urls`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint {
    pub is_tls: bool,
    /// The path of a Unix socket, which takes the place of the host and the port.
    pub socket: Option<Arc<Path>>,
    /// A name or an address, without brackets.
    pub host: String,
    pub port: u16,
    /// The host and port as written.
    authority: String,
    /// The name that is sent in SNI and verified against the certificate.
    pub server_name: String,
    /// The `Host` header of the gateway's own requests.
    pub host_header: String,
    /// The further headers of those requests.
    pub headers: OwnHeaders,
    /// The path before `/v3`. It is empty or has no trailing slash.
    pub prefix: String,
}

impl FromStr for Endpoint {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if let Some(socket) = text.trim().strip_prefix("unix:") {
            return Self::of_socket(socket);
        }
        const EXPECTED: &str = "expected an http:// or https:// URL without a query, such as \
                                \"http://127.0.0.1:5000\" or \"https://id.example/identity/v3\"";
        let uri: Uri = text.trim().parse().map_err(|_| EXPECTED)?;
        let (is_tls, default_port) = match uri.scheme_str() {
            Some("http") => (false, 80),
            Some("https") => (true, 443),
            _ => return Err(EXPECTED),
        };
        let authority = uri.authority().ok_or(EXPECTED)?;
        if authority.as_str().contains('@') {
            return Err("a URL may not hold credentials; put them under [keystone.auth]");
        }
        if authority.host().is_empty() || text.contains(['?', '#']) {
            return Err(EXPECTED);
        }
        let port = match authority.port_u16() {
            None if authority.as_str() == authority.host() => default_port,
            Some(port @ 1..) => port,
            _ => return Err("expected a port from 1 to 65535"),
        };
        let path = uri.path().trim_end_matches('/');
        let prefix = path.strip_suffix("/v3").unwrap_or(path);
        let host = authority.host().trim_matches(['[', ']']);
        Ok(Self {
            is_tls,
            socket: None,
            headers: OwnHeaders::default(),
            host: host.to_owned(),
            server_name: host.to_owned(),
            host_header: authority.to_string(),
            port,
            authority: authority.to_string(),
            prefix: prefix.trim_end_matches('/').to_owned(),
        })
    }
}

impl Endpoint {
    /// Parses `/path` or `/path:/prefix`, as nginx writes them.
    fn of_socket(text: &str) -> Result<Self, &'static str> {
        let (path, prefix) = text.split_once(':').unwrap_or((text, ""));
        if !path.starts_with('/') || !(prefix.is_empty() || prefix.starts_with('/')) {
            return Err(
                "expected a socket's absolute path, such as \"unix:/run/keystone/api.sock\" \
                        or \"unix:/run/keystone/api.sock:/identity\"",
            );
        }
        let path: PathBuf = Path::new(path).components().collect();
        if net::SocketAddr::from_pathname(&path).is_err() {
            return Err("a socket's path may have at most 107 bytes");
        }
        Ok(Self {
            socket: Some(path.into()),
            ..format!("http://localhost{prefix}").parse()?
        })
    }

    /// Overrides both the TLS server name and `Host`, because Apache answers 421 if they differ.
    pub(super) fn set_server_name(&mut self, name: &str) {
        self.server_name = name.to_owned();
        self.host_header = match name.parse() {
            Ok(address) => SocketAddr::new(address, self.port).to_string(),
            Err(_) => format!("{name}:{}", self.port),
        };
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(path) = &self.socket {
            let separator = if self.prefix.is_empty() { "" } else { ":" };
            return write!(f, "unix:{}{separator}{}", path.display(), self.prefix);
        }
        let scheme = if self.is_tls { "https" } else { "http" };
        write!(f, "{scheme}://{}{}", self.authority, self.prefix)
    }
}
