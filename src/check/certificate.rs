//! Checks that the listener's certificate matches its key, and how long it is valid.

use super::Findings;
use crate::config::Tls;
use crate::connections::Certificate;

const WARNING_DAYS: i64 = 14;

pub fn check(files: &Tls, findings: &mut Findings) {
    let validity = match Certificate::load(files) {
        Ok(certificate) => certificate.validity(),
        Err(error) => return findings.error(error),
    };
    let subject = format!(
        "server.tls.cert_file: the certificate in {}",
        files.cert_file.display()
    );
    let Some(validity) = validity else {
        return findings.error(format!("{subject} is unreadable. Replace it."));
    };
    let from = validity.not_before;
    let until = validity.not_after;
    match validity.time_to_expiration() {
        None => findings.error(format!(
            "{subject} has expired or is not valid yet ({from} to {until}). Renew it, or correct the clock."
        )),
        Some(left) if left.whole_days() < WARNING_DAYS => {
            findings.warning(format!("{subject} expires on {until}. Renew it soon."));
        }
        Some(_) => findings.ok(format!(
            "{subject} matches its key and is valid until {until}"
        )),
    }
}
