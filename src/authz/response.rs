//! Authorization of a reply, before the client receives any of it.

mod inspection;

use pingora::http::ResponseHeader;

use super::lookup::Lookup;
use super::{Abort, AuthzState, Record};
use crate::upstream::Reply;
use inspection::{Inspected, ResponseInspector};

/// A reply that may be passed on to the client.
pub struct AuthorizedResponse(Inspected);

impl AuthorizedResponse {
    /// Returns the reply's head.
    pub fn head(&self) -> &ResponseHeader {
        &self.0.reply().head
    }

    /// Returns the reply, for writing it to the client.
    pub fn into_reply(self) -> Reply {
        self.0.into_reply()
    }
}

/// Enforces any decision that depends on the reply, and records what the reply discloses.
///
/// Each arm must return an [`Inspected`], which only a proof of enforcement can be exchanged for.
pub(super) async fn authorize(
    state: AuthzState,
    reply: Reply,
    lookup: Lookup<'_>,
    record: &mut Record,
) -> Result<AuthorizedResponse, Abort> {
    let mut inspector = ResponseInspector {
        lookup,
        reply,
        record,
    };
    let inspected = match state {
        AuthzState::Unguarded(unguarded) => inspector.pass(unguarded),
        AuthzState::Passthrough {
            passthrough,
            caller,
            ..
        } => {
            inspector
                .inspect_passthrough(passthrough, caller.as_deref())
                .await?
        }
        AuthzState::Allowed(allowed) => inspector.inspect(allowed).await?,
        AuthzState::NeedsReply(authz) => {
            // The future is boxed, because it is large and most requests do not need it.
            let allowed = Box::pin(inspector.evaluate_by_reply(*authz)).await?;
            inspector.inspect(allowed).await?
        }
    };
    Ok(AuthorizedResponse(inspected))
}
