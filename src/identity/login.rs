//! Keeps a copy of a log-in's reply while it passes through.

use http::header::CONTENT_ENCODING;
use http::{Method, StatusCode, request, response};

use crate::keystone::{MAX_TOKEN_REPLY_BYTES, TokenDetails};
use crate::request::target::TOKENS_PATH;
use crate::request::token::Token;

pub struct LoginReply {
    token: Token,
    body: Vec<u8>,
}

impl LoginReply {
    /// Starts a copy if `reply` is a readable answer to a log-in at the Keystone under `prefix`.
    ///
    /// The path must match exactly. Under another prefix the same web server may run another
    /// application, whose word on a token counts for nothing.
    pub fn start(request: &request::Parts, reply: &response::Parts, prefix: &str) -> Option<Self> {
        let is_login = reply.status == StatusCode::CREATED
            && request.method == Method::POST
            && request.uri.path().strip_prefix(prefix) == Some(TOKENS_PATH);
        if !is_login || reply.headers.contains_key(CONTENT_ENCODING) {
            return None;
        }
        Some(Self {
            token: Token::subject(&reply.headers)?,
            body: Vec::new(),
        })
    }

    /// Adds the next part of the body, or gives the copy up if that makes it too large.
    pub fn extended(mut self, part: &[u8]) -> Option<Self> {
        (self.body.len() + part.len() <= MAX_TOKEN_REPLY_BYTES).then(|| {
            self.body.extend_from_slice(part);
            self
        })
    }

    pub(super) fn finish(self) -> Option<(Token, TokenDetails)> {
        Some((self.token, TokenDetails::parse(&self.body)?))
    }
}
