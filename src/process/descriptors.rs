//! Divides the process's file descriptors, so that no flood leaves it without any.

/// The most that is kept back from clients' connections.
const MAX_RESERVE: usize = 8192;

/// How many connections may be open. The rest of the descriptors are for the gateway's own calls.
pub struct Descriptors {
    pub from_clients: usize,
    /// For clients' requests.
    pub to_keystone: usize,
}

impl Descriptors {
    /// First raises the soft limit to the hard one.
    pub fn divide(max_connections: usize) -> Self {
        let total = rlimit::increase_nofile_limit(u64::MAX).map_or(usize::MAX, |n| n as usize);
        let limit = total - MAX_RESERVE.min(total / 2);
        if limit < max_connections {
            tracing::warn!(limit, "too few file descriptors for server.max_connections");
        }
        let from_clients = limit.min(max_connections);
        Self {
            from_clients,
            to_keystone: (total - from_clients) / 4 * 3,
        }
    }
}
