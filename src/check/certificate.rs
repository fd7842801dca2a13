//! Checks that the listener's certificate matches its key, and how long it is valid.

use super::Checklist;
use crate::config::Tls;
use crate::connections::Certificate;

const WARNING_DAYS: i64 = 14;

pub fn check(files: &Tls, checklist: &mut Checklist) {
    let validity = match Certificate::load(files) {
        Ok(certificate) => certificate.validity(),
        Err(error) => return checklist.error(error),
    };
    let subject = format!(
        "server.tls.cert_file: the certificate in {}",
        files.cert_file.display()
    );
    let Some(validity) = validity else {
        return checklist.error(format!("{subject} is unreadable. Replace it."));
    };
    let from = validity.not_before;
    let until = validity.not_after;
    match validity.time_to_expiration() {
        None => checklist.error(format!(
            "{subject} has expired or is not valid yet ({from} to {until}). Renew it, or correct the clock."
        )),
        Some(left) if left.whole_days() < WARNING_DAYS => {
            checklist.warning(format!("{subject} expires on {until}. Renew it soon."));
        }
        Some(_) => checklist.ok(format!(
            "{subject} matches its key and is valid until {until}"
        )),
    }
}
