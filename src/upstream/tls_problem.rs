//! Why a TLS handshake with a backend failed, and what mends it.

use super::Fault;

/// Words in rustls's error, which pingora passes on only as text; the cause; the remedy.
const KNOWN: &[(&[&str], &str, &str)] = &[
    (
        &["UnknownIssuer"],
        "its certificate is not from a known CA",
        "Set keystone.ca_file to the CA that signed it, and have the server send any intermediate.",
    ),
    (
        &["CaUsedAsEndEntity"],
        "its certificate is a CA certificate, which may not serve as a server's own",
        "Issue one with: -addext basicConstraints=CA:FALSE",
    ),
    (
        &["UnsupportedCertVersion"],
        "its certificate is X.509 v1, which can name no host",
        "Issue a v3 one with a subjectAltName.",
    ),
    (
        &["not valid for name", "NotValidForName"],
        "its certificate has no subjectAltName for this host",
        "Set keystone.tls_server_name to a name that it lists, or issue one for this host.",
    ),
    (
        &["expired", "Expired", "not valid yet", "NotValidYet"],
        "its certificate has expired or is not valid yet",
        "Renew it, or mend the clock.",
    ),
    (
        &["extended key usage", "InvalidPurpose"],
        "its certificate is not for servers",
        "Issue one whose extendedKeyUsage has serverAuth.",
    ),
    (
        &["UnsupportedSignatureAlgorithm", "BadSignature"],
        "a certificate's signature cannot be verified",
        "Check that the CA is the one that signed it. SHA-1, Ed448 and RSA under 2048 bits are \
         not supported.",
    ),
    (
        &["corrupt message", "InvalidContentType"],
        "it does not speak TLS",
        "Use http:// in keystone.urls, or the port that has TLS.",
    ),
    (
        &["ProtocolVersion", "ServerTlsVersion", "Tls12Or13"],
        "it has neither TLS 1.2 nor 1.3",
        "Turn one of them on.",
    ),
    (
        &["UnrecognisedName"],
        "it does not serve this host name",
        "Set keystone.tls_server_name.",
    ),
    (
        &["alert: HandshakeFailure", "handshake eof", "reset by peer"],
        "it broke the handshake off, as a server does that has an Ed448 key, lacks ECDHE with \
         AES-GCM or ChaCha20, or wants a client certificate",
        "Give it an RSA, P-256, P-384, P-521 or Ed25519 key and such a cipher, and see its log.",
    ),
];

pub fn explain(error: &str) -> Fault {
    let error = error.rsplit("cause: ").next().unwrap_or_default();
    let error = error.split(", SNI: ").next().unwrap_or_default();
    let known = (KNOWN.iter()).find(|(words, ..)| words.iter().any(|word| error.contains(word)));
    let (cause, remedy) = known.map_or((error, "See the server's log."), |row| (row.1, row.2));
    Fault::Tls(cause.into(), remedy)
}
