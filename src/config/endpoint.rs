//! Parsing of Keystone's URLs.

use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;

use http::Uri;

/// The parts of one of `keystone.urls`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint {
    pub is_tls: bool,
    /// A name or an address, without brackets.
    pub host: String,
    pub port: u16,
    /// The host and port as written.
    authority: String,
    /// The name that is sent in SNI and verified against the certificate.
    pub server_name: String,
    /// The `Host` header of the gateway's own requests.
    pub host_header: String,
    /// The path before `/v3`. It is empty or has no trailing slash.
    pub prefix: String,
}

impl FromStr for Endpoint {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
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
        let scheme = if self.is_tls { "https" } else { "http" };
        write!(f, "{scheme}://{}{}", self.authority, self.prefix)
    }
}
