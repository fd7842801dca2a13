//! A client's connection, and its share of the connections and of the memory.
//!
//! TLS and HTTP/2 do not tell what they buffer, so it is reckoned from what the socket sees.

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};

use tokio_util::sync::CancellationToken;

use crate::lock;
use crate::shares::{Claim, Shares};

const KIB: usize = 1024;
/// Less than this is within a connection's base cost.
const STEP: usize = 4 * KIB;
const LAST_WORDS: usize = 32 * KIB;

/// The memory that a kind of connection takes, apart from its requests.
#[derive(Clone, Copy)]
pub struct Cost {
    base: usize,
    /// For each byte that has been read and may still be buffered, up to `max_input`.
    per_byte: usize,
    max_input: usize,
    /// While the client does not read.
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
    base: 48 * KIB,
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
    place: Claim,
    memory: Claim,
    cost: Cost,
    /// Bytes read since the last progress, and between the two before.
    input: [usize; 2],
    is_blocked: bool,
}

impl Meter {
    fn input_cost(&self) -> usize {
        let bytes = self.input[0].saturating_add(self.input[1]);
        bytes
            .saturating_mul(self.cost.per_byte)
            .min(self.cost.max_input)
    }

    fn amount(&self) -> usize {
        let output = if self.is_blocked { self.cost.output } else { 0 };
        self.cost.base + self.input_cost() / STEP * STEP + output
    }
}

impl Connection {
    pub fn new(
        [peer, local]: [SocketAddr; 2],
        cost: Cost,
        places: &Arc<Shares>,
        memory: &Arc<Shares>,
    ) -> Self {
        let (peer, shed) = (peer.ip().to_canonical(), CancellationToken::new());
        let meter = Meter {
            place: places.claim(peer, 1, shed.clone()),
            memory: memory.claim(peer, cost.base, shed.clone()),
            cost,
            input: [0; 2],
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
            let _ = meter.memory.resize(|_| meter.amount());
        }
    }

    /// A shed connection is outside the limits, and may send only enough to ask for its 503.
    pub fn has_had_its_say(&self) -> bool {
        self.shed.is_cancelled() && lock(&self.meter).input_cost() > LAST_WORDS
    }

    pub fn note_input(&self, bytes: usize) {
        self.update(|meter| meter.input[0] += bytes);
    }

    pub fn note_blocked(&self, is_blocked: bool) {
        self.update(|meter| meter.is_blocked = is_blocked);
    }

    /// No more than `bytes` of the input are still buffered.
    pub fn note_buffered(&self, bytes: usize) {
        self.update(|meter| meter.input = [bytes, 0]);
    }

    /// A hello or a request has been read. Only the latest input can hold the start of another.
    pub fn note_progress(&self) {
        self.update(|meter| {
            if meter.input[0] > 0 {
                meter.input = [0, meter.input[0]];
            }
        });
    }

    /// What came before the first write was TLS's hello. What came since may hold frames already.
    pub fn note_http2(&self) {
        self.update(|meter| (meter.cost, meter.input[1]) = (HTTP2, 0));
    }

    /// Counts a proxy's connection as that of the client whose request it carries.
    pub fn pass_to(&self, client: IpAddr) {
        let mut meter = lock(&self.meter);
        meter.place.pass_to(client);
        meter.memory.pass_to(client);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frames_that_come_with_the_handshake_count_and_its_hello_does_not() {
        let shares = Shares::new("test", usize::MAX / 2);
        let address = SocketAddr::from(([127, 0, 0, 1], 1));
        let connection = Connection::new([address; 2], TLS, &shares, &shares);
        connection.note_input(1900);
        connection.note_progress();
        connection.note_input(3600);
        connection.note_http2();
        assert_eq!(lock(&connection.meter).input_cost(), 3600 * HTTP2.per_byte);
    }
}
