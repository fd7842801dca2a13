//! Checks that the listening addresses can be bound, and are not Keystone's.

use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use super::Checklist;
use crate::config::{self, Config};
use crate::connections::bind;

pub fn check(settings: &config::Server, checklist: &mut Checklist) {
    if let Some(admin) = settings.admin_listen
        && overlap(settings.listen, admin)
    {
        checklist.error("server.admin_listen: it must use a different port from server.listen.");
        return;
    }
    try_to_bind("server.listen", settings.listen, checklist);
    if let Some(admin) = settings.admin_listen {
        try_to_bind("server.admin_listen", admin, checklist);
    }
}

/// Refuses a URL that plainly names the gateway itself. It needs no DNS.
pub fn check_for_loop(config: &Config, checklist: &mut Checklist) {
    let listen = config.server.listen;
    for url in config
        .keystone
        .urls
        .iter()
        .filter(|url| url.socket.is_none())
    {
        let host = match url.host.as_str() {
            "localhost" => Ok(Ipv4Addr::LOCALHOST.into()),
            host => host.parse::<IpAddr>(),
        };
        let is_listened_on = |host: IpAddr| {
            host == listen.ip() || (host.is_loopback() && listen.ip().is_unspecified())
        };
        if url.port == listen.port() && host.is_ok_and(is_listened_on) {
            checklist.error(format!(
                "{url}: keystone.urls leads back to the gateway, which listens on {listen}. Correct \
                 keystone.urls or server.listen."
            ));
        }
    }
}

fn overlap(one: SocketAddr, other: SocketAddr) -> bool {
    let share_a_port = one.port() == other.port() && one.port() != 0;
    let either_is_any = one.ip().is_unspecified() || other.ip().is_unspecified();
    share_a_port && (either_is_any || one == other)
}

fn try_to_bind(key: &'static str, address: SocketAddr, checklist: &mut Checklist) {
    let Err(error) = bind(key, address) else {
        return;
    };
    match error.cause.kind() {
        ErrorKind::AddrInUse => checklist.warning(format!(
            "{error}. This is expected if the gateway is already running."
        )),
        ErrorKind::PermissionDenied => checklist.warning(format!(
            "{error}. A port below 1024 needs CAP_NET_BIND_SERVICE, or a socket from systemd."
        )),
        _ => checklist.error(format!("{error}. Use an address of this host.")),
    }
}
