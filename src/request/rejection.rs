//! The error responses that the gateway generates itself.

/// Declares [`Rejection`] from a table. All text is fixed at compile time, so no response can echo
/// a client's input.
macro_rules! rejections {
    ($($name:ident: $status:literal $title:literal, $reason:literal, $message:literal;)*) => {
        /// An error response that the gateway sends in place of a reply from Keystone.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
        pub enum Rejection {
            $(#[error($message)] $name,)*
        }

        impl Rejection {
            /// Every rejection.
            pub const ALL: &[Self] = &[$(Self::$name,)*];

            /// Returns the HTTP status code.
            pub fn status(self) -> u16 {
                match self { $(Self::$name => $status,)* }
            }

            /// Returns the name that is used in logs and metrics.
            pub fn reason(self) -> &'static str {
                match self { $(Self::$name => $reason,)* }
            }

            /// Returns the response body, in the format of Keystone's errors.
            pub fn body(self) -> &'static str {
                match self {
                    $(Self::$name => concat!(
                        r#"{"error":{"code":"#, $status,
                        r#","title":""#, $title,
                        r#"","message":""#, $message, "\"}}\n",
                    ),)*
                }
            }
        }
    };
}

rejections! {
    Malformed: 400 "Bad Request", "malformed_request",
        "The request is not valid HTTP.";
    AmbiguousFraming: 400 "Bad Request", "ambiguous_framing",
        "Give the body's length once, by Content-Length or by Transfer-Encoding: chunked.";
    AmbiguousTarget: 400 "Bad Request", "ambiguous_target",
        "Servers read this request target in different ways. Send a plain path without dot \
         segments, fragments, control characters or broken percent escapes.";
    AmbiguousBody: 400 "Bad Request", "ambiguous_body",
        "The gateway must read this body as Keystone would. Send standard JSON in UTF-8, with the \
         usual object and its fields, and without a byte-order mark or a repeated key.";
    TokenUnreadable: 400 "Bad Request", "token_unreadable",
        "Keystone's web server does not accept this token. It may be too long.";
    TokenMissing: 401 "Unauthorized", "token_missing",
        "The request you have made requires authentication.";
    TokenRepeated: 401 "Unauthorized", "token_repeated",
        "The request must carry exactly one token.";
    TokenInvalid: 401 "Unauthorized", "token_invalid",
        "The request you have made requires authentication.";
    TokenForbidden: 403 "Forbidden", "token_forbidden",
        "Keystone no longer honours this token. Its trust may no longer be valid.";
    CannotSelfValidate: 403 "Forbidden", "cannot_self_validate",
        "This token may not validate itself, and the gateway has no service account to validate \
         it with. Use another token, or ask the operator to set [keystone.auth].";
    ForeignFilter: 403 "Forbidden", "foreign_filter",
        "You may list only your own trusts: trustor_user_id and trustee_user_id must be your \
         own user id, and not a name. With the openstack client, use \
         'openstack trust list --auth-user'.";
    Unfiltered: 403 "Forbidden", "unfiltered",
        "You may list only your own trusts: add the filter trustor_user_id or trustee_user_id \
         with your own user id. With the openstack client, use 'openstack trust list --auth-user'.";
    ForeignTrust: 403 "Forbidden", "foreign_trust",
        "You may read only the trusts of which you are the trustor or the trustee.";
    ForeignCredential: 403 "Forbidden", "foreign_credential",
        "You may read and change only your own credentials.";
    ForeignAccount: 403 "Forbidden", "foreign_account",
        "You may not make a change that would let you log in as another user.";
    LocalOnly: 403 "Forbidden", "local_only",
        "The web server's status pages are only for clients on its own host.";
    Tunnel: 405 "Method Not Allowed", "tunnel",
        "The gateway does not support CONNECT.";
    SlowHead: 408 "Request Timeout", "slow_head",
        "The request headers did not arrive in time.";
    SlowBody: 408 "Request Timeout", "slow_body",
        "The request's body did not arrive in time.";
    BodyTooLarge: 413 "Payload Too Large", "body_too_large",
        "The request's body is larger than the gateway's server.max_body_bytes.";
    TargetTooLong: 414 "URI Too Long", "target_too_long",
        "The request target is longer than 16 KiB.";
    HeadTooLarge: 431 "Request Header Fields Too Large", "head_too_large",
        "The request headers are larger than 64 KiB or have more than 256 fields.";
    TokenTooLarge: 431 "Request Header Fields Too Large", "token_too_large",
        "This token is longer than Keystone's web server accepts.";
    Internal: 500 "Internal Server Error", "internal_error",
        "The gateway could not handle the request.";
    UpstreamFailed: 502 "Bad Gateway", "upstream_failed",
        "Keystone sent no usable reply.";
    NoBackend: 503 "Service Unavailable", "no_backend",
        "Keystone cannot be reached. Try again shortly.";
    Overloaded: 503 "Service Unavailable", "overloaded",
        "The gateway is out of connections or memory, and your IP address is using the most. Try \
         again shortly.";
    LogFull: 503 "Service Unavailable", "log_full",
        "This request must be recorded, and the gateway cannot write its audit log. Try again shortly.";
    Stopping: 503 "Service Unavailable", "stopping",
        "The gateway is stopping and cannot wait for this request. Try again shortly.";
    IntrospectionFailed: 503 "Service Unavailable", "introspection_failed",
        "The gateway could not validate the token with Keystone. Try again shortly.";
    IntrospectionBusy: 503 "Service Unavailable", "introspection_busy",
        "Too many tokens are waiting for validation. Try again shortly.";
    ListFailed: 503 "Service Unavailable", "list_failed",
        "Keystone sent no usable list of trusts. Try again shortly.";
    OwnerUnknown: 503 "Service Unavailable", "owner_unknown",
        "The gateway could not look up the owner of this resource in Keystone. Try again shortly.";
    ReadFailed: 503 "Service Unavailable", "read_failed",
        "Keystone sent no usable reply. Try again shortly.";
    UpstreamTimeout: 504 "Gateway Timeout", "upstream_timeout",
        "Keystone did not reply in time.";
    Loop: 508 "Loop Detected", "loop",
        "The gateway's keystone.urls leads back to the gateway.";
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::Rejection;

    #[test]
    fn every_body_has_keystones_shape() {
        for rejection in Rejection::ALL {
            let body: serde_json::Value = serde_json::from_str(rejection.body()).unwrap();
            let status = http::StatusCode::from_u16(rejection.status()).unwrap();
            assert_eq!(body["error"]["code"], rejection.status());
            assert_eq!(body["error"]["title"], status.canonical_reason().unwrap());
            assert!(body["error"]["message"].as_str().unwrap().ends_with('.'));
        }
    }

    #[test]
    fn reasons_are_distinct() {
        let reasons: HashSet<_> = Rejection::ALL
            .iter()
            .map(|rejection| rejection.reason())
            .collect();
        assert_eq!(reasons.len(), Rejection::ALL.len());
    }
}
