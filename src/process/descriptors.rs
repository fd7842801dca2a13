//! The budget for file descriptors, which keeps a flood from exhausting them.

/// The maximum number of descriptors that client connections may not use.
const MAX_RESERVE: usize = 8192;

/// The limits on open connections. The remaining descriptors are for the gateway's own use.
pub struct DescriptorBudget {
    pub from_clients: usize,
    /// The limit on backend connections for clients' requests.
    pub to_keystone: usize,
}

impl DescriptorBudget {
    /// Raises the soft limit on descriptors to the hard limit, and divides them.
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
