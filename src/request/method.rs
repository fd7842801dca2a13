//! A request's method, as Keystone's web servers read it.

/// A method that was sent in any letter case. uWSGI and Apache take `get` for GET.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    Get,
    Head,
    Options,
    Post,
    Put,
    Patch,
    Delete,
    /// A method that Keystone's API does not use.
    Other,
}

static NAMES: [(Method, http::Method); 7] = [
    (Method::Get, http::Method::GET),
    (Method::Head, http::Method::HEAD),
    (Method::Options, http::Method::OPTIONS),
    (Method::Post, http::Method::POST),
    (Method::Put, http::Method::PUT),
    (Method::Patch, http::Method::PATCH),
    (Method::Delete, http::Method::DELETE),
];

impl Method {
    /// Parses a method as a client has spelled it.
    pub fn parse(sent: impl AsRef<[u8]>) -> Self {
        for (method, name) in &NAMES {
            if name.as_str().as_bytes().eq_ignore_ascii_case(sent.as_ref()) {
                return *method;
            }
        }
        Self::Other
    }

    /// Returns the method in upper case, unless it is [`Method::Other`].
    pub fn canonical(self) -> Option<&'static http::Method> {
        let (_, name) = NAMES.iter().find(|(method, _)| *method == self)?;
        Some(name)
    }

    /// Returns whether this is GET or HEAD.
    pub fn is_read(self) -> bool {
        matches!(self, Self::Get | Self::Head)
    }

    /// Returns whether the method can change something.
    pub fn is_write(self) -> bool {
        !self.is_read() && self != Self::Options
    }
}
