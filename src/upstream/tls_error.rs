//! Explanations and remedies for failed TLS handshakes with a backend.

use std::io;

use rustls::AlertDescription;

use super::UpstreamError;

struct KnownError {
    /// Substrings of rustls's error message. pingora passes that error on only as text.
    patterns: &'static [&'static str],
    cause: &'static str,
    remedy: &'static str,
}

const KNOWN: &[KnownError] = &[
    KnownError {
        patterns: &["UnknownIssuer"],
        cause: "its certificate is not from a known CA",
        remedy: "Set keystone.ca_file to the CA that signed it, and have the server send any intermediate.",
    },
    KnownError {
        patterns: &["CaUsedAsEndEntity"],
        cause: "its certificate is a CA certificate, which may not serve as a server's own",
        remedy: "Issue one with: -addext basicConstraints=CA:FALSE",
    },
    KnownError {
        patterns: &["UnsupportedCertVersion"],
        cause: "its certificate is X.509 v1, which can name no host",
        remedy: "Issue a v3 one with a subjectAltName.",
    },
    KnownError {
        patterns: &["not valid for name", "NotValidForName"],
        cause: "its certificate has no subjectAltName for this host",
        remedy: "Set keystone.tls_server_name to a name that it lists, or issue one for this host.",
    },
    KnownError {
        patterns: &["expired", "Expired", "not valid yet", "NotValidYet"],
        cause: "its certificate has expired or is not valid yet",
        remedy: "Renew it, or correct the clock.",
    },
    KnownError {
        patterns: &["extended key usage", "InvalidPurpose"],
        cause: "its certificate is not for servers",
        remedy: "Issue one whose extendedKeyUsage has serverAuth.",
    },
    KnownError {
        patterns: &["UnsupportedSignatureAlgorithm", "BadSignature"],
        cause: "a certificate's signature cannot be verified",
        remedy: "Check that the CA is the one that signed it. SHA-1, Ed448 and RSA under 2048 bits are \
         not supported.",
    },
    KnownError {
        patterns: &["corrupt message", "InvalidContentType"],
        cause: "it does not speak TLS",
        remedy: "Use http:// in keystone.urls, or the port that has TLS.",
    },
    KnownError {
        patterns: &["ProtocolVersion", "ServerTlsVersion", "Tls12Or13"],
        cause: "it has neither TLS 1.2 nor 1.3",
        remedy: "Turn one of them on.",
    },
    KnownError {
        patterns: &["UnrecognisedName"],
        cause: "it does not serve this host name",
        remedy: "Set keystone.tls_server_name.",
    },
    KnownError {
        patterns: &["alert: HandshakeFailure", "handshake eof", "reset by peer"],
        cause: "it aborted the handshake. Possible causes are an Ed448 key, no ECDHE cipher with AES-GCM or ChaCha20, and a required client certificate",
        remedy: "Give it an RSA, P-256, P-384, P-521 or Ed25519 key and such a cipher, and see its log.",
    },
];

/// Converts the message of a handshake error into an error with a remedy.
pub fn explain(error: &str) -> UpstreamError {
    let error = error.rsplit("cause: ").next().unwrap_or_default();
    let error = error.split(", SNI: ").next().unwrap_or_default();
    let matches =
        |known: &&KnownError| known.patterns.iter().any(|pattern| error.contains(pattern));
    match KNOWN.iter().find(matches) {
        Some(known) => UpstreamError::Tls {
            cause: known.cause.into(),
            remedy: known.remedy,
        },
        None => UpstreamError::Tls {
            cause: error.into(),
            remedy: "See the server's log.",
        },
    }
}

/// Detects a handshake failure that arrives in place of a reply. In TLS 1.3 the client finishes its
/// handshake before the server has accepted it.
pub fn after_handshake(error: &pingora::Error) -> Option<UpstreamError> {
    let cause = error.root_cause().downcast_ref::<io::Error>()?.get_ref()?;
    match cause.downcast_ref()? {
        rustls::Error::AlertReceived(AlertDescription::CertificateRequired) => {
            Some(UpstreamError::Tls {
                cause: "it wants a client certificate, and the gateway has none".into(),
                remedy: "Allow the gateway to connect without one.",
            })
        }
        _ => None,
    }
}
