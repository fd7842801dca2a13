//! Sends a request to one backend after another, and never to two at once.

use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use pingora::http::RequestHeader;
use pingora::time::timeout;

use super::backend::Ending;
use super::backends::Backends;
use super::transport::Transport;
use super::{Backend, Fault, Reply};
use crate::config::{self, ConfigError, Endpoint};
use crate::shares::{Claim, Shares};

/// A connection to a backend with its session and its TLS state.
const CONNECTION_BYTES: usize = 24 * 1024;
/// Enough for a stale pooled connection and then a dying backend, and few enough that a request
/// which crashes its server does not go round them all.
const MAX_RESENDS: u8 = 2;
/// How often a waiting request looks whether its backend has become unhealthy.
const LOOK_INTERVAL: Duration = Duration::from_millis(250);

pub struct Client {
    pub backends: Backends,
    pub transport: Transport,
    descriptors: Arc<Shares>,
}

/// When a request that may have reached a backend is sent again. Each includes those before it.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub enum Resend {
    #[default]
    Never,
    IfBroken,
    IfUnhealthy,
    IfUnusable,
}

/// What goes with a head.
#[derive(Clone, Copy, Default)]
pub struct Call<'a> {
    /// Whose request it is, and who pays for it. The gateway's own have their replies read whole.
    pub client: Option<(IpAddr, &'a Claim)>,
    pub body: &'a [u8],
    pub resend: Resend,
    pub avoided: &'a [SocketAddr],
}

/// The `read` for a reply that is wanted whatever it says.
pub fn as_it_is(reply: Reply, _: &Backend) -> Result<Reply, Fault> {
    Ok(reply)
}

impl Client {
    /// `descriptors` is how many connections clients' requests may have open.
    pub fn new(config: &config::Keystone, descriptors: usize) -> Result<Self, ConfigError> {
        Ok(Self {
            backends: Backends::new(config.balance),
            transport: Transport::new(config)?,
            descriptors: Shares::new("descriptors", descriptors),
        })
    }

    /// Gives what `read` makes of the reply. `used` is set to the last backend tried.
    pub async fn send<T>(
        &self,
        mut call: Call<'_>,
        head: impl Fn(&Endpoint) -> pingora::Result<RequestHeader>,
        read: impl Fn(Reply, &Backend) -> Result<T, Fault>,
        used: &mut Option<Arc<Backend>>,
    ) -> Result<T, Fault> {
        let (client, memory) = call.client.unzip();
        memory.map_or(Ok(()), |claim| claim.grow(CONNECTION_BYTES))?;
        let (mut tried, mut resends) = (call.avoided.to_vec(), 0);
        *used = self.backends.choose(client, &tried);
        let backend = used.as_mut().ok_or(Fault::NoAddress)?;
        loop {
            if resends == MAX_RESENDS {
                call.resend = Resend::Never;
            }
            let head = head(&backend.endpoint).or(Err(Fault::Unwritable))?;
            let outcome = self.attempt(backend, head, call, resends == 0, &tried);
            let fault = match outcome.await.and_then(|reply| read(reply, backend)) {
                Ok(value) => return Ok(value),
                Err(fault) => fault,
            };
            let may_go_on = match fault {
                Fault::Connect(_) | Fault::Tls(..) | Fault::Unhealthy => true,
                Fault::Timeout | Fault::Shed => false,
                Fault::Stale | Fault::Interrupted | Fault::Unreadable => {
                    call.resend >= Resend::IfBroken
                }
                _ => call.resend >= Resend::IfUnusable,
            };
            if !may_go_on {
                return Err(fault);
            }
            resends += u8::from(!fault.is_unreachable());
            if fault != Fault::Stale {
                tried.push(backend.address);
                match self.backends.choose(client, &tried) {
                    Some(next) => *backend = next,
                    // With no other left, a new connection to the same may still do.
                    None if fault == Fault::Interrupted => {}
                    None => return Err(fault),
                }
            }
        }
    }

    async fn attempt(
        &self,
        backend: &Arc<Backend>,
        head: RequestHeader,
        call: Call<'_>,
        is_first: bool,
        tried: &[SocketAddr],
    ) -> Result<Reply, Fault> {
        let descriptor = (call.client).map(|(_, memory)| memory.with_one_of(&self.descriptors));
        // A client may leave, but the gateway gives up its own call only when its time is over.
        let if_dropped = call.client.map_or(Ending::Timeout, |_| Ending::Abandoned);
        let mut under_way = backend.begin(if_dropped, descriptor.transpose()?);
        // A pooled connection can close just as a request is sent, and then the others are suspect.
        let may_pool = is_first && call.resend != Resend::Never;
        let mut exchange = pin!(self.transport.send(backend, head, call, may_pool));
        let mut outcome = loop {
            if let Ok(outcome) = timeout(LOOK_INTERVAL, &mut exchange).await {
                break outcome;
            }
            if call.resend >= Resend::IfUnhealthy && self.backends.has_relief_for(backend, tried) {
                break Err(Fault::Unhealthy);
            }
        };
        under_way.ending = Ending::of(outcome.as_ref().map(|reply| reply.head.status.as_u16()));
        if let Some(rest) = outcome.as_mut().ok().and_then(|reply| reply.rest.as_mut()) {
            rest.under_way = Some(under_way);
        }
        outcome
    }
}
