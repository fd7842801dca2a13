//! Builds the gateway's own replies, and finishes Keystone's.

pub mod vary;

use std::sync::LazyLock;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE, TRANSFER_ENCODING};
use http::{HeaderName, HeaderValue, Version};
use pingora::Result;
use pingora::http::ResponseHeader;
use pingora::protocols::http::ServerSession;

use crate::keystone;
use crate::refusal::Refusal;
use crate::request::hop;

pub static REQUEST_ID: HeaderName = HeaderName::from_static("x-openstack-request-id");
static KEEP_ALIVE: HeaderName = HeaderName::from_static("keep-alive");

/// A reply whose body is all in hand.
pub struct Reply {
    head: Box<ResponseHeader>,
    body: Bytes,
}

impl Reply {
    pub fn refusal(refusal: Refusal) -> Result<Self> {
        // Copying a head is cheaper than building one.
        static HEADS: LazyLock<Vec<ResponseHeader>> = LazyLock::new(|| {
            let heads = Refusal::ALL.iter().map(|&refusal| head_of(refusal));
            heads
                .collect::<Result<_>>()
                .expect("the table holds valid statuses")
        });
        let mut head = Box::new(HEADS[refusal as usize].clone());
        head.insert_header("x-openstack-request-id", new_request_id())?;
        Ok(Self {
            head,
            body: Bytes::from_static(refusal.body().as_bytes()),
        })
    }

    /// Adds the challenge of a 401. `url` must be safe between quotes.
    pub fn with_challenge(mut self, url: &str) -> Result<Self> {
        self.head
            .insert_header("WWW-Authenticate", format!("Keystone uri=\"{url}/v3\""))?;
        Ok(self)
    }

    /// A reply that the gateway fetched for the client.
    pub fn fetched(keystone::Reply { mut head, body }: keystone::Reply) -> Result<Self> {
        head.remove_header(&TRANSFER_ENCODING);
        head.insert_header(CONTENT_LENGTH, body.len())?;
        adapt(&mut head, Version::HTTP_11)?;
        Ok(Self {
            head,
            body: body.into(),
        })
    }

    pub async fn send(self, session: &mut ServerSession, is_head: bool) -> Result<()> {
        session.write_response_header(self.head).await?;
        session
            .write_response_body(if is_head { Bytes::new() } else { self.body }, true)
            .await
    }
}

fn head_of(refusal: Refusal) -> Result<ResponseHeader> {
    let mut head = ResponseHeader::build(refusal.status(), None)?;
    head.insert_header(CONTENT_TYPE, HeaderValue::from_static("application/json"))?;
    head.insert_header(CONTENT_LENGTH, refusal.body().len())?;
    head.insert_header("Vary", vary::TOKEN_ONLY.clone())?;
    if refusal.status() == 503 {
        head.insert_header("Retry-After", HeaderValue::from_static("2"))?;
    }
    Ok(head)
}

/// An id in the form of Keystone's.
pub fn new_request_id() -> String {
    let uuid = uuid::Builder::from_random_bytes(fastrand::u128(..).to_le_bytes()).into_uuid();
    [
        "req-",
        uuid.hyphenated()
            .encode_lower(&mut uuid::Uuid::encode_buffer()),
    ]
    .concat()
}

/// Makes the head of Keystone's final reply fit for a client that speaks `version`.
pub fn adapt(head: &mut ResponseHeader, version: Version) -> Result<()> {
    if let Some(vary) = vary::with_token(&head.headers) {
        head.insert_header("Vary", vary)?;
    }
    // What describes the connection to Keystone does not hold for the client's.
    for name in hop::named_by_connection(&head.headers) {
        head.remove_header(&name);
    }
    head.remove_header(&KEEP_ALIVE);
    head.set_version(Version::HTTP_11);
    if version == Version::HTTP_10 {
        head.remove_header(&TRANSFER_ENCODING);
    }
    Ok(())
}
