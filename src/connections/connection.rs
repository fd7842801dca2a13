//! Resource accounting for one client connection.
//!
//! rustls and `h2` do not report their buffer sizes, so memory is estimated as a base cost plus the
//! input that does not belong to a request yet.

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};

use tokio::io::Interest;
use tokio::net::tcp::OwnedWriteHalf;
use tokio_util::sync::CancellationToken;

use super::accept::Addresses;
use crate::limiter::{Allocation, FairLimiter};
use crate::util::lock;

const KIB: usize = 1024;
/// Input is accounted in multiples of this size. A smaller amount is covered by the base cost.
const STEP: usize = 4 * KIB;
/// A shed connection is no longer accounted, so it may send only enough for one request, which gets
/// 503.
const MAX_INPUT_WHEN_SHED: usize = 32 * KIB;

/// A slot in `h2`'s queue of received frames, which doubles as it grows and never shrinks.
const QUEUED_FRAME_BYTES: usize = 512;

/// The estimated memory of one kind of connection, excluding its requests.
#[derive(Clone, Copy)]
pub struct MemoryCost {
    base: usize,
    /// The cost of each byte of buffered input. The total is capped at `max_input`.
    per_byte: usize,
    max_input: usize,
    /// The cost of the output that is buffered while the client does not read.
    output: usize,
}

pub const PLAIN: MemoryCost = MemoryCost {
    base: 8 * KIB,
    per_byte: 2,
    max_input: 192 * KIB,
    output: 16 * KIB,
};
pub const TLS: MemoryCost = MemoryCost {
    base: 15 * KIB,
    output: 96 * KIB,
    ..PLAIN
};
/// One byte of HPACK can decode into a whole field, and every stream has a buffer for output.
pub const HTTP2: MemoryCost = MemoryCost {
    base: 64 * KIB,
    per_byte: 96,
    max_input: 512 * KIB,
    output: 2048 * KIB,
};

/// A client connection's addresses, and its allocations of a slot and of memory.
pub struct Connection {
    pub peer: IpAddr,
    pub local: SocketAddr,
    /// Cancelled when the connection is shed.
    pub shed: CancellationToken,
    writer: OwnedWriteHalf,
    meter: Mutex<MemoryMeter>,
}

struct MemoryMeter {
    slot: Allocation,
    memory: Allocation,
    cost: MemoryCost,
    /// The input that may still be buffered. The socket adds to it, and the protocol layer resets
    /// it.
    input: usize,
    most_queued_frames: usize,
    is_blocked: bool,
}

impl MemoryMeter {
    fn input_cost(&self) -> usize {
        let buffered = self.input.saturating_mul(self.cost.per_byte);
        buffered.min(self.cost.max_input) + self.most_queued_frames * QUEUED_FRAME_BYTES
    }

    fn amount(&self) -> usize {
        let output = if self.is_blocked { self.cost.output } else { 0 };
        let input = self.input_cost() / STEP * STEP;
        self.cost.base + input + output
    }
}

impl Connection {
    pub fn new(
        Addresses { peer, local }: Addresses,
        writer: OwnedWriteHalf,
        cost: MemoryCost,
        slots: &Arc<FairLimiter>,
        memory: &Arc<FairLimiter>,
        shed: CancellationToken,
    ) -> Self {
        let peer = peer.ip().to_canonical();
        let meter = MemoryMeter {
            slot: slots.allocate(peer, 1, shed.clone()),
            memory: memory.allocate(peer, cost.base, shed.clone()),
            cost,
            input: 0,
            most_queued_frames: 0,
            is_blocked: false,
        };
        Self {
            peer,
            local,
            shed,
            writer,
            meter: Mutex::new(meter),
        }
    }

    /// Completes when the client has reset the connection.
    pub async fn reset(&self) {
        // An error in waiting means that the runtime is shutting down.
        let _ = self.writer.ready(Interest::ERROR).await;
    }

    fn update(&self, change: impl FnOnce(&mut MemoryMeter)) {
        let mut meter = lock(&self.meter);
        let before = meter.amount();
        change(&mut meter);
        if meter.amount() != before {
            // If this sheds the connection, `shed` is cancelled.
            let _ = meter.memory.set_amount(meter.amount());
        }
    }

    /// Returns false once a shed connection has sent all that it is allowed to.
    pub fn may_read(&self) -> bool {
        !self.shed.is_cancelled() || lock(&self.meter).input_cost() <= MAX_INPUT_WHEN_SHED
    }

    pub fn add_input(&self, bytes: usize) {
        self.update(|meter| meter.input += bytes);
    }

    pub fn set_write_blocked(&self) {
        self.update(|meter| meter.is_blocked = true);
    }

    pub fn clear_write_blocked(&self) {
        self.update(|meter| meter.is_blocked = false);
    }

    /// Records that at most `bytes` of input are still buffered.
    pub fn set_buffered_input(&self, bytes: usize) {
        self.update(|meter| meter.input = bytes);
    }

    pub fn record_queued_frames(&self, count: usize) {
        self.update(|meter| meter.most_queued_frames = meter.most_queued_frames.max(count));
    }

    pub fn switch_to_http2(&self) {
        self.update(|meter| {
            meter.cost = HTTP2;
            meter.input = 0;
        });
    }

    /// Charges a trusted proxy's connection to the client whose request it carries.
    pub fn transfer_to(&self, client: IpAddr) {
        let mut meter = lock(&self.meter);
        meter.slot.transfer_to(client);
        meter.memory.transfer_to(client);
    }
}
