//! Fair shares of something scarce: connections, descriptors, memory, or places for introspection.
//!
//! Nobody is held back while there is room. When there is none, the address that holds the most
//! loses its newest claim, so the work that has come furthest still finishes.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex};

use prometheus::IntCounter;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio_util::sync::CancellationToken;

use crate::telemetry::METRICS;
use crate::util::lock;

const NETWORK_OF_64_BITS: u128 = u128::MAX << 64;

/// The claim is lost, and its owner must let go of what it stood for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shed;

pub struct Shares {
    capacity: usize,
    ledger: Mutex<Ledger>,
    losses: IntCounter,
}

#[derive(Default)]
struct Ledger {
    used: usize,
    claims_made: u64,
    holders: BTreeMap<Party, Holder>,
}

/// An IPv4 address, or an IPv6 /64, since one host can use all of that.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Party(u128);

#[derive(Default)]
struct Holder {
    amount: usize,
    /// The claims by their numbers, so the newest is the last.
    claims: BTreeMap<u64, Entry>,
    /// Lets one of these claims at a time queue for a turn.
    line: Option<Arc<Semaphore>>,
}

struct Entry {
    amount: usize,
    lost: CancellationToken,
}

/// Part of an address's share, until it is dropped or lost.
pub struct Claim {
    shares: Arc<Shares>,
    party: Party,
    number: u64,
    lost: CancellationToken,
}

impl Shares {
    /// `resource` is its name in the metrics.
    pub fn new(resource: &'static str, capacity: usize) -> Arc<Self> {
        Arc::new(Self {
            capacity,
            ledger: Mutex::default(),
            losses: METRICS.shed.with_label_values(&[resource]),
        })
    }

    /// Cancels `lost` when the claim is lost, which may be at once.
    pub fn claim(self: &Arc<Self>, by: IpAddr, amount: usize, lost: CancellationToken) -> Claim {
        self.claim_for(Party::of(by), amount, lost)
    }

    fn claim_for(self: &Arc<Self>, party: Party, amount: usize, lost: CancellationToken) -> Claim {
        let entry = Entry {
            amount,
            lost: lost.clone(),
        };
        let mut ledger = lock(&self.ledger);
        ledger.claims_made += 1;
        let number = ledger.claims_made;
        ledger.insert(party, number, entry);
        self.make_room(&mut ledger);
        Claim {
            shares: self.clone(),
            party,
            number,
            lost,
        }
    }

    fn make_room(&self, ledger: &mut Ledger) {
        while ledger.used > self.capacity
            && let Some(entry) = ledger.remove_next_to_go()
        {
            // A connection that is already going has claims on more than one resource.
            if !entry.lost.is_cancelled() {
                self.losses.inc();
                entry.lost.cancel();
            }
        }
    }
}

impl Party {
    fn of(address: IpAddr) -> Self {
        match address.to_canonical() {
            IpAddr::V6(address) => Self(address.to_bits() & NETWORK_OF_64_BITS),
            IpAddr::V4(address) => Self(address.to_ipv6_mapped().to_bits()),
        }
    }
}

impl Ledger {
    fn insert(&mut self, party: Party, number: u64, entry: Entry) {
        let holder = self.holders.entry(party).or_default();
        self.used += entry.amount;
        holder.amount += entry.amount;
        holder.claims.insert(number, entry);
    }

    fn remove(&mut self, party: Party, number: u64) -> Option<Entry> {
        let holder = self.holders.get_mut(&party)?;
        let entry = holder.claims.remove(&number)?;
        self.used -= entry.amount;
        holder.amount -= entry.amount;
        if holder.claims.is_empty() {
            self.holders.remove(&party);
        }
        Some(entry)
    }

    /// Among equals the newcomer stays, or many addresses with one claim each could shut it out.
    fn remove_next_to_go(&mut self) -> Option<Entry> {
        let newest = |holder: &Holder| holder.claims.keys().next_back().copied();
        let rank = |holder: &Holder| (holder.amount, Reverse(newest(holder)));
        let (&party, holder) = self.holders.iter().max_by_key(|(_, holder)| rank(holder))?;
        self.remove(party, newest(holder)?)
    }
}

impl Claim {
    pub fn check(&self) -> Result<(), Shed> {
        if self.lost.is_cancelled() {
            Err(Shed)
        } else {
            Ok(())
        }
    }

    /// A claim on another resource for the same work. To lose either is to lose both.
    pub fn also_claim_one(&self, shares: &Arc<Shares>) -> Result<Self, Shed> {
        let claim = shares.claim_for(self.party, 1, self.lost.clone());
        claim.check()?;
        Ok(claim)
    }

    fn resize(&self, resized: impl FnOnce(usize) -> usize) -> Result<(), Shed> {
        let ledger = &mut *lock(&self.shares.ledger);
        let holder = ledger.holders.get_mut(&self.party).ok_or(Shed)?;
        let entry = holder.claims.get_mut(&self.number).ok_or(Shed)?;
        let old = entry.amount;
        let new = resized(old);
        entry.amount = new;
        holder.amount = holder.amount - old + new;
        ledger.used = ledger.used - old + new;
        self.shares.make_room(ledger);
        self.check()
    }

    pub fn set_amount(&self, amount: usize) -> Result<(), Shed> {
        self.resize(|_| amount)
    }

    /// Makes `buffer` able to hold `len` bytes, and pays for that before it is allocated.
    pub fn reserve(&self, buffer: &mut Vec<u8>, len: usize) -> Result<(), Shed> {
        if len > buffer.capacity() {
            let capacity = len.max(buffer.capacity() * 3 / 2);
            self.grow(capacity - buffer.capacity())?;
            buffer.reserve_exact(capacity - buffer.len());
        }
        Ok(())
    }

    pub fn grow(&self, by: usize) -> Result<(), Shed> {
        self.resize(|amount| amount + by)
    }

    pub fn shrink(&self, by: usize) -> Result<(), Shed> {
        self.resize(|amount| amount.saturating_sub(by))
    }

    /// Counts the claim as `address`'s from now on.
    pub fn pass_to(&mut self, address: IpAddr) {
        let from = self.party;
        let to = Party::of(address);
        if from != to {
            let mut ledger = lock(&self.shares.ledger);
            if let Some(entry) = ledger.remove(from, self.number) {
                ledger.insert(to, self.number, entry);
            }
            self.party = to;
        }
    }

    /// Runs `work` until it ends or the claim is lost.
    pub async fn run_until_lost<T>(
        &self,
        work: Pin<&mut impl Future<Output = T>>,
    ) -> Result<T, Shed> {
        self.lost.run_until_cancelled(work).await.ok_or(Shed)
    }

    /// Waits for one of `turns`. Each address has one place in their queue, so they alternate.
    pub async fn turn<'a>(&self, turns: &'a Semaphore) -> Result<SemaphorePermit<'a>, Shed> {
        let line = {
            let mut ledger = lock(&self.shares.ledger);
            let holder = ledger.holders.get_mut(&self.party).ok_or(Shed)?;
            let new_line = || Arc::new(Semaphore::new(1));
            holder.line.get_or_insert_with(new_line).clone()
        };
        let wait = async {
            let _first_in_line = line.acquire().await;
            turns.acquire().await
        };
        self.run_until_lost(pin!(wait)).await?.or(Err(Shed))
    }

    /// Runs `work` on another thread, as megabytes of JSON would stall this one's other requests.
    /// Gives `None` if it panics.
    pub async fn off_thread<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<Option<T>, Shed> {
        // Work that has begun keeps its memory when its claim is gone, so only one may begin.
        static TURNS: Semaphore = Semaphore::const_new(1);
        let turn = self.turn(&TURNS).await?;
        let done = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            work()
        });
        Ok(done.await.ok())
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        lock(&self.shares.ledger).remove(self.party, self.number);
    }
}

#[cfg(test)]
mod tests;
