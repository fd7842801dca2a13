//! A client's connection, and its share of the connections and of the memory.
//!
//! TLS and HTTP/2 do not tell what they buffer, so it is reckoned: a base, and the input that
//! is no part of a request yet.

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};

use tokio_util::sync::CancellationToken;

use super::accept::Addresses;
use crate::limiter::{Allocation, FairLimiter};
use crate::util::lock;

const KIB: usize = 1024;
/// Input is counted in whole steps of this size. Less is within a connection's base cost.
const STEP: usize = 4 * KIB;
/// A shed connection is outside the limits, and may send only enough to ask for its 503.
const MAX_INPUT_WHEN_SHED: usize = 32 * KIB;

/// A slot in `h2`'s queue of received frames, which doubles as it grows and never shrinks.
const QUEUED_FRAME_BYTES: usize = 512;

/// The memory that a kind of connection takes, apart from its requests.
#[derive(Clone, Copy)]
pub struct Cost {
    base: usize,
    /// For each byte that has been read and may still be buffered, up to `max_input`.
    per_byte: usize,
    max_input: usize,
    /// For the output that is buffered while the client does not read.
    output: usize,
}

pub const PLAIN: Cost = Cost {
    base: 8 * KIB,
    per_byte: 2,
    max_input: 192 * KIB,
    output: 16 * KIB,
};
pub const TLS: Cost = Cost {
    base: 15 * KIB,
    output: 96 * KIB,
    ..PLAIN
};
/// One byte of HPACK can decode into a whole field, and every stream has a buffer for output.
pub const HTTP2: Cost = Cost {
    base: 64 * KIB,
    per_byte: 96,
    max_input: 512 * KIB,
    output: 2048 * KIB,
};

pub struct Connection {
    pub peer: IpAddr,
    pub local: SocketAddr,
    /// Cancelled when the connection has to give way.
    pub shed: CancellationToken,
    meter: Mutex<Meter>,
}

struct Meter {
    slot: Allocation,
    memory: Allocation,
    cost: Cost,
    /// Bytes that may still be buffered. The socket adds to them, and the protocol says what is left.
    input: usize,
    most_queued_frames: usize,
    is_blocked: bool,
}

impl Meter {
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
        cost: Cost,
        slots: &Arc<FairLimiter>,
        memory: &Arc<FairLimiter>,
        shed: CancellationToken,
    ) -> Self {
        let peer = peer.ip().to_canonical();
        let meter = Meter {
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
            meter: Mutex::new(meter),
        }
    }

    fn update(&self, change: impl FnOnce(&mut Meter)) {
        let mut meter = lock(&self.meter);
        let before = meter.amount();
        change(&mut meter);
        if meter.amount() != before {
            // A loss shows in `shed`.
            let _ = meter.memory.set_amount(meter.amount());
        }
    }

    pub fn may_read(&self) -> bool {
        !self.shed.is_cancelled() || lock(&self.meter).input_cost() <= MAX_INPUT_WHEN_SHED
    }

    pub fn note_input(&self, bytes: usize) {
        self.update(|meter| meter.input += bytes);
    }

    pub fn note_blocked(&self) {
        self.update(|meter| meter.is_blocked = true);
    }

    pub fn note_unblocked(&self) {
        self.update(|meter| meter.is_blocked = false);
    }

    /// No more than `bytes` of the input are still buffered.
    pub fn note_buffered(&self, bytes: usize) {
        self.update(|meter| meter.input = bytes);
    }

    pub fn note_queued_frames(&self, count: usize) {
        self.update(|meter| meter.most_queued_frames = meter.most_queued_frames.max(count));
    }

    pub fn note_http2(&self) {
        self.update(|meter| {
            meter.cost = HTTP2;
            meter.input = 0;
        });
    }

    /// Counts a proxy's connection as that of the client whose request it carries.
    pub fn transfer_to(&self, client: IpAddr) {
        let mut meter = lock(&self.meter);
        meter.slot.transfer_to(client);
        meter.memory.transfer_to(client);
    }
}
