//! Checks the listener's certificate.

use super::Report;
use crate::config::Tls;
use crate::server::tls::Certificate;

const WARNING_DAYS: i64 = 14;

pub fn check(files: &Tls, report: &mut Report) {
    let validity = match Certificate::load(files) {
        Ok(certificate) => certificate.validity(),
        Err(error) => return report.error(error),
    };
    let subject = format!(
        "server.tls.cert_file: the certificate in {}",
        files.cert_file.display()
    );
    let Some(validity) = validity else {
        return report.error(format!("{subject} is unreadable. Replace it."));
    };
    let (from, until) = (validity.not_before, validity.not_after);
    match validity.time_to_expiration().map(|left| left.whole_days()) {
        None => report.error(format!(
            "{subject} has expired or is not valid yet ({from} to {until}). Renew it, or mend the clock."
        )),
        Some(..WARNING_DAYS) => report.warning(format!("{subject} expires on {until}. Renew it soon.")),
        Some(_) => report.ok(format!("{subject} matches its key and is valid until {until}")),
    }
}
