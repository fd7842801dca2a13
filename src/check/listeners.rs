//! Checks that the gateway could listen.

use std::io::ErrorKind;

use super::Report;
use crate::config;
use crate::server::accept::bind;

pub fn check(settings: &config::Server, report: &mut Report) {
    let listen = settings.listen;
    let overlaps = settings.admin_listen.is_some_and(|admin| {
        let is_any = listen.ip().is_unspecified() || admin.ip().is_unspecified();
        admin.port() == listen.port() && admin.port() != 0 && (is_any || admin == listen)
    });
    if overlaps {
        return report.error("server.admin_listen: it needs another port than server.listen.");
    }
    let admin = (settings.admin_listen).map(|address| ("server.admin_listen", address));
    for (key, address) in [("server.listen", listen)].into_iter().chain(admin) {
        let Err(error) = bind(key, address) else {
            continue;
        };
        match error.cause.kind() {
            ErrorKind::AddrInUse => report.warning(format!(
                "{error}. That is right only if it is this gateway that listens there."
            )),
            ErrorKind::PermissionDenied => report.warning(format!(
                "{error}. A port below 1024 needs CAP_NET_BIND_SERVICE, or a socket from systemd."
            )),
            _ => report.error(format!("{error}. Use an address of this host.")),
        }
    }
}
