//! Fair limits on a shared resource: connections, file descriptors, memory or introspection slots.
//!
//! No client is limited while there is capacity. When the resource is exhausted, the client that
//! uses the most loses its newest allocation, so the work that is furthest along still finishes.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use prometheus::IntCounter;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;

use crate::telemetry::METRICS;
use crate::util::lock;

const IPV6_PREFIX_MASK: u128 = u128::MAX << 64;
/// The memory that a request needs to stream a reply. Any more is only a buffer.
const STREAMING_BYTES: usize = 192 * 1024;
/// The longest wait for the thread that does CPU-heavy work.
const MAX_WAIT_FOR_BLOCKING: Duration = Duration::from_secs(5);

/// The error for an allocation that was revoked to free capacity. Its owner must release the
/// resource.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shed;

/// A limit on one resource, shared fairly between client addresses.
pub struct FairLimiter {
    capacity: usize,
    usage: Mutex<Usage>,
    shed_count: IntCounter,
}

#[derive(Default)]
struct Usage {
    used: usize,
    /// The part of `used` by which single allocations exceed `STREAMING_BYTES`.
    in_buffers: usize,
    last_id: u64,
    clients: BTreeMap<ClientKey, ClientUsage>,
}

/// The unit of fairness: an IPv4 address, or an IPv6 /64, because one host can use a whole /64.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct ClientKey(u128);

#[derive(Default)]
struct ClientUsage {
    amount: usize,
    /// The allocations by id. Ids increase, so the last is the newest.
    allocations: BTreeMap<u64, Entry>,
    /// Admits one of the client's allocations at a time to the queue for a permit.
    queue: Arc<tokio::sync::Mutex<()>>,
}

struct Entry {
    amount: usize,
    shed_signal: CancellationToken,
}

/// An amount of the resource that a client holds until the allocation is dropped or shed.
pub struct Allocation {
    limiter: Arc<FairLimiter>,
    client: ClientKey,
    id: u64,
    shed_signal: CancellationToken,
}

impl FairLimiter {
    /// Creates a limiter. `resource` is its label in the metrics.
    pub fn new(resource: &'static str, capacity: usize) -> Arc<Self> {
        Arc::new(Self {
            capacity,
            usage: Mutex::default(),
            shed_count: METRICS.shed.with_label_values(&[resource]),
        })
    }

    /// Allocates `amount` to `client`. `shed_signal` is cancelled when the allocation is shed,
    /// which can happen immediately.
    pub fn allocate(
        self: &Arc<Self>,
        client: IpAddr,
        amount: usize,
        shed_signal: CancellationToken,
    ) -> Allocation {
        self.allocate_for(ClientKey::of(client), amount, shed_signal)
    }

    /// Allocates `amount` to the gateway itself, which counts as one more client.
    pub fn allocate_own(self: &Arc<Self>, amount: usize) -> Allocation {
        self.allocate_for(ClientKey::GATEWAY, amount, CancellationToken::new())
    }

    fn allocate_for(
        self: &Arc<Self>,
        client: ClientKey,
        amount: usize,
        shed_signal: CancellationToken,
    ) -> Allocation {
        let entry = Entry {
            amount,
            shed_signal: shed_signal.clone(),
        };
        let mut usage = lock(&self.usage);
        usage.last_id += 1;
        let id = usage.last_id;
        usage.insert(client, id, entry);
        self.shed_excess(&mut usage);
        Allocation {
            limiter: self.clone(),
            client,
            id,
            shed_signal,
        }
    }

    fn shed_excess(&self, usage: &mut Usage) {
        while usage.used > self.capacity
            && let Some(entry) = usage.evict_one()
        {
            // A connection has allocations of several resources, and is counted only once.
            if !entry.shed_signal.is_cancelled() {
                self.shed_count.inc();
                entry.shed_signal.cancel();
            }
        }
    }
}

impl ClientKey {
    /// No address has this key, because each has zeros in its upper or in its lower half.
    const GATEWAY: Self = Self(u128::MAX);

    fn of(address: IpAddr) -> Self {
        match address.to_canonical() {
            IpAddr::V6(address) => Self(address.to_bits() & IPV6_PREFIX_MASK),
            IpAddr::V4(address) => Self(address.to_ipv6_mapped().to_bits()),
        }
    }
}

impl Usage {
    fn insert(&mut self, client: ClientKey, id: u64, entry: Entry) {
        let client_usage = self.clients.entry(client).or_default();
        self.used += entry.amount;
        self.in_buffers += buffer_part(entry.amount);
        client_usage.amount += entry.amount;
        client_usage.allocations.insert(id, entry);
    }

    fn remove(&mut self, client: ClientKey, id: u64) -> Option<Entry> {
        let client_usage = self.clients.get_mut(&client)?;
        let entry = client_usage.allocations.remove(&id)?;
        self.used -= entry.amount;
        self.in_buffers -= buffer_part(entry.amount);
        client_usage.amount -= entry.amount;
        if client_usage.allocations.is_empty() {
            self.clients.remove(&client);
        }
        Some(entry)
    }

    /// Removes the newest allocation of the client that uses the most. In a tie the newest client
    /// is spared, or many addresses with one allocation each could lock it out.
    fn evict_one(&mut self) -> Option<Entry> {
        let newest =
            |client_usage: &ClientUsage| client_usage.allocations.keys().next_back().copied();
        let rank =
            |client_usage: &ClientUsage| (client_usage.amount, Reverse(newest(client_usage)));
        let (&client, client_usage) = self
            .clients
            .iter()
            .max_by_key(|(_, client_usage)| rank(client_usage))?;
        self.remove(client, newest(client_usage)?)
    }
}

fn buffer_part(amount: usize) -> usize {
    amount.saturating_sub(STREAMING_BYTES)
}

impl Allocation {
    /// Fails if the allocation has been shed.
    pub fn check(&self) -> Result<(), Shed> {
        if self.shed_signal.is_cancelled() {
            Err(Shed)
        } else {
            Ok(())
        }
    }

    /// Allocates one unit of another resource for the same work. Shedding either sheds both.
    pub fn allocate_one_from(&self, limiter: &Arc<FairLimiter>) -> Result<Self, Shed> {
        let allocation = limiter.allocate_for(self.client, 1, self.shed_signal.clone());
        allocation.check()?;
        Ok(allocation)
    }

    fn resize(&self, resized: impl FnOnce(usize) -> usize) -> Result<(), Shed> {
        let usage = &mut *lock(&self.limiter.usage);
        let client_usage = usage.clients.get_mut(&self.client).ok_or(Shed)?;
        let entry = client_usage.allocations.get_mut(&self.id).ok_or(Shed)?;
        let old = entry.amount;
        let new = resized(old);
        entry.amount = new;
        client_usage.amount = client_usage.amount - old + new;
        usage.used = usage.used - old + new;
        usage.in_buffers = usage.in_buffers - buffer_part(old) + buffer_part(new);
        self.limiter.shed_excess(usage);
        self.check()
    }

    /// Changes the allocated amount.
    pub fn set_amount(&self, amount: usize) -> Result<(), Shed> {
        self.resize(|_| amount)
    }

    /// Grows `buffer` to hold `len` bytes, and accounts for the memory before it is allocated.
    pub fn reserve(&self, buffer: &mut Vec<u8>, len: usize) -> Result<(), Shed> {
        if len > buffer.capacity() {
            let capacity = len.max(buffer.capacity() * 3 / 2);
            self.grow(capacity - buffer.capacity())?;
            buffer.reserve_exact(capacity - buffer.len());
        }
        Ok(())
    }

    /// Increases the allocated amount.
    pub fn grow(&self, amount: usize) -> Result<(), Shed> {
        self.resize(|current| current + amount)
    }

    /// Decreases the allocated amount.
    pub fn shrink(&self, amount: usize) -> Result<(), Shed> {
        self.resize(|current| current.saturating_sub(amount))
    }

    /// Returns whether there is memory to spare for a buffer that the request could do without.
    /// Such buffers stop at an eighth of the limit, so that they cause nobody to be shed.
    pub fn may_buffer(&self) -> bool {
        lock(&self.limiter.usage).in_buffers < self.limiter.capacity / 8
    }

    /// Charges the allocation to `address` from now on.
    pub fn transfer_to(&mut self, address: IpAddr) {
        let from = self.client;
        let to = ClientKey::of(address);
        if from != to {
            let mut usage = lock(&self.limiter.usage);
            if let Some(entry) = usage.remove(from, self.id) {
                usage.insert(to, self.id, entry);
            }
            self.client = to;
        }
    }

    /// Runs `work` until it finishes or the allocation is shed.
    pub async fn run_until_shed<T>(
        &self,
        work: Pin<&mut impl Future<Output = T>>,
    ) -> Result<T, Shed> {
        self.shed_signal.run_until_cancelled(work).await.ok_or(Shed)
    }

    /// Waits for one of `permits`, and is shed at `deadline`. Each client has one waiter in their
    /// queue, so clients are served round-robin.
    pub async fn acquire_permit(
        &self,
        permits: &Arc<Semaphore>,
        deadline: Instant,
    ) -> Result<OwnedSemaphorePermit, Shed> {
        let queue = {
            let usage = lock(&self.limiter.usage);
            usage.clients.get(&self.client).ok_or(Shed)?.queue.clone()
        };
        let wait = async {
            let _head_of_queue = queue.lock().await;
            permits.clone().acquire_owned().await
        };
        match self
            .run_until_shed(pin!(timeout_at(deadline, wait)))
            .await?
        {
            Ok(permit) => permit.or(Err(Shed)),
            Err(_) => {
                self.limiter.shed_count.inc();
                Err(Shed)
            }
        }
    }

    /// Runs CPU-heavy `work` on the blocking pool, so that it does not stall other requests.
    /// Returns `None` if the work panics.
    pub async fn run_blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<Option<T>, Shed> {
        // Running work cannot be shed and keeps its memory, so only one job runs at a time.
        static PERMITS: LazyLock<Arc<Semaphore>> = LazyLock::new(|| Arc::new(Semaphore::new(1)));
        let deadline = Instant::now() + MAX_WAIT_FOR_BLOCKING;
        let permit = self.acquire_permit(&PERMITS, deadline).await?;
        let done = tokio::task::spawn_blocking(move || {
            let _permit = permit;
            work()
        });
        Ok(done.await.ok())
    }
}

impl Drop for Allocation {
    fn drop(&mut self) {
        lock(&self.limiter.usage).remove(self.client, self.id);
    }
}

#[cfg(test)]
mod tests;
