//! Lenient parsing of PEM files. No error quotes a file, because it may hold a private key.

use std::path::Path;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::text;

/// The normalized text of a PEM file.
pub struct Pem(String);

impl Pem {
    /// Reads a file, in any encoding and with any line endings.
    pub fn read(file: &Path) -> Result<Self, String> {
        Self::decode(&std::fs::read(file).map_err(|error| error.to_string())?)
    }

    fn decode(bytes: &[u8]) -> Result<Self, String> {
        let starts_an_asn1_sequence =
            matches!(bytes, [0x30, 0x80..=0x84, ..] | [0x30, _, 0x02, ..]);
        if starts_an_asn1_sequence {
            return Err(
                "it is binary, as DER and PKCS #12 are; convert it to PEM with openssl".into(),
            );
        }
        // What stands between the blocks may be in any encoding.
        let text = text::decode(bytes).unwrap_or_else(|_| String::from_utf8_lossy(bytes).into());
        let text = text.replace(['\u{feff}', '\r'], "\n");
        // Two files that were joined without a line end.
        let text = text.replace("----------", "-----\n-----");
        let text = text.replace(" X509 CERTIFICATE-", " CERTIFICATE-");
        let lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
        Ok(Self(lines.flat_map(|line| [line, "\n"]).collect()))
    }

    /// Returns the file's certificates, or explains why it has none.
    pub fn certificates(&self) -> Result<Vec<CertificateDer<'static>>, &'static str> {
        match CertificateDer::pem_slice_iter(self.0.as_bytes()).collect::<Result<Vec<_>, _>>() {
            Ok(certificates) if !certificates.is_empty() => Ok(certificates),
            Err(_) if !self.is_encrypted() => Err("a PEM block is damaged or cut short"),
            Err(_) => Err("it also holds a key with a passphrase; keep that in another file"),
            _ if self.has("TRUSTED CERTIFICATE") => Err(
                "its certificates are in OpenSSL's TRUSTED form; convert each with: openssl x509",
            ),
            _ if self.has("PKCS7") => {
                Err("it is PKCS #7; convert it with: openssl pkcs7 -print_certs")
            }
            _ if self.0.contains("CERTIFICATE REQUEST-") => {
                Err("it is a signing request, not a certificate")
            }
            _ => Err("expected a PEM chain of certificates, but the file has none"),
        }
    }

    /// Returns the file's private key, or explains why it has none.
    pub fn key(&self) -> Result<PrivateKeyDer<'static>, &'static str> {
        PrivateKeyDer::from_pem_slice(self.0.as_bytes()).map_err(|_| {
            if self.is_encrypted() {
                "the key has a passphrase; remove it with: openssl pkey"
            } else {
                "expected a PEM private key, but the file has no complete one"
            }
        })
    }

    fn has(&self, label: &str) -> bool {
        self.0.contains(&format!("-----BEGIN {label}-----"))
    }

    fn is_encrypted(&self) -> bool {
        self.has("ENCRYPTED PRIVATE KEY") || self.0.contains("Proc-Type: 4,ENCRYPTED")
    }
}
