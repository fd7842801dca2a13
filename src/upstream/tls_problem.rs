//! Why a TLS handshake with a backend failed, and what mends it.

use std::io;

use rustls::AlertDescription;

use super::Fault;

struct Problem {
    /// Any of these is in rustls's error, which pingora passes on only as text.
    words: &'static [&'static str],
    cause: &'static str,
    remedy: &'static str,
}

const KNOWN: &[Problem] = &[
    Problem {
        words: &["UnknownIssuer"],
        cause: "its certificate is not from a known CA",
        remedy: "Set keystone.ca_file to the CA that signed it, and have the server send any intermediate.",
    },
    Problem {
        words: &["CaUsedAsEndEntity"],
        cause: "its certificate is a CA certificate, which may not serve as a server's own",
        remedy: "Issue one with: -addext basicConstraints=CA:FALSE",
    },
    Problem {
        words: &["UnsupportedCertVersion"],
        cause: "its certificate is X.509 v1, which can name no host",
        remedy: "Issue a v3 one with a subjectAltName.",
    },
    Problem {
        words: &["not valid for name", "NotValidForName"],
        cause: "its certificate has no subjectAltName for this host",
        remedy: "Set keystone.tls_server_name to a name that it lists, or issue one for this host.",
    },
    Problem {
        words: &["expired", "Expired", "not valid yet", "NotValidYet"],
        cause: "its certificate has expired or is not valid yet",
        remedy: "Renew it, or mend the clock.",
    },
    Problem {
        words: &["extended key usage", "InvalidPurpose"],
        cause: "its certificate is not for servers",
        remedy: "Issue one whose extendedKeyUsage has serverAuth.",
    },
    Problem {
        words: &["UnsupportedSignatureAlgorithm", "BadSignature"],
        cause: "a certificate's signature cannot be verified",
        remedy: "Check that the CA is the one that signed it. SHA-1, Ed448 and RSA under 2048 bits are \
         not supported.",
    },
    Problem {
        words: &["corrupt message", "InvalidContentType"],
        cause: "it does not speak TLS",
        remedy: "Use http:// in keystone.urls, or the port that has TLS.",
    },
    Problem {
        words: &["ProtocolVersion", "ServerTlsVersion", "Tls12Or13"],
        cause: "it has neither TLS 1.2 nor 1.3",
        remedy: "Turn one of them on.",
    },
    Problem {
        words: &["UnrecognisedName"],
        cause: "it does not serve this host name",
        remedy: "Set keystone.tls_server_name.",
    },
    Problem {
        words: &["alert: HandshakeFailure", "handshake eof", "reset by peer"],
        cause: "it broke the handshake off, as a server does that has an Ed448 key, lacks ECDHE with \
         AES-GCM or ChaCha20, or wants a client certificate",
        remedy: "Give it an RSA, P-256, P-384, P-521 or Ed25519 key and such a cipher, and see its log.",
    },
];

pub fn explain(error: &str) -> Fault {
    let error = error.rsplit("cause: ").next().unwrap_or_default();
    let error = error.split(", SNI: ").next().unwrap_or_default();
    let fits = |problem: &&Problem| problem.words.iter().any(|word| error.contains(word));
    match KNOWN.iter().find(fits) {
        Some(problem) => Fault::Tls {
            cause: problem.cause.into(),
            remedy: problem.remedy,
        },
        None => Fault::Tls {
            cause: error.into(),
            remedy: "See the server's log.",
        },
    }
}

/// In TLS 1.3 the client's side of the handshake ends first, so the server's refusal of it comes in
/// the place of a reply.
pub fn after_handshake(error: &pingora::Error) -> Option<Fault> {
    let cause = error.root_cause().downcast_ref::<io::Error>()?.get_ref()?;
    match cause.downcast_ref()? {
        rustls::Error::AlertReceived(AlertDescription::CertificateRequired) => Some(Fault::Tls {
            cause: "it wants a client certificate, and the gateway has none".into(),
            remedy: "Let the gateway in without one.",
        }),
        _ => None,
    }
}
