//! HTTP/1 messages as they are on the wire. An HTTP library would correct the odd spellings and
//! the repeated headers that the tests are about.

use std::io::BufRead;

use serde_json::Value;

const MAX_HEADERS: usize = 300;
const CHUNK_BYTES: usize = 1000;

/// The header fields of a message, in their order.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Headers(pub Vec<(String, String)>);

#[derive(Clone, Debug)]
pub struct Request {
    pub method: String,
    pub target: String,
    pub headers: Headers,
    pub body: Vec<u8>,
}

#[derive(Clone, Debug)]
pub struct Response {
    pub status: u16,
    pub headers: Headers,
    pub body: Vec<u8>,
    pub framing: Framing,
}

/// How the end of a body is marked.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Framing {
    Length,
    Chunked,
    Close,
    /// The connection closes before the body's end.
    CutOff,
}

impl Headers {
    /// Returns the value of each field with this name.
    pub fn all(&self, name: &str) -> Vec<&str> {
        let fields = self.0.iter().filter(|it| it.0.eq_ignore_ascii_case(name));
        fields.map(|(_, value)| value.as_str()).collect()
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.all(name).first().copied()
    }

    pub fn add(&mut self, name: &str, value: impl ToString) {
        self.0.push((name.into(), value.to_string()));
    }

    pub fn remove(&mut self, name: &str) {
        self.0.retain(|field| !field.0.eq_ignore_ascii_case(name));
    }

    fn parsed(fields: &[httparse::Header]) -> Self {
        let mut headers = Self::default();
        for field in fields {
            headers.add(field.name, String::from_utf8_lossy(field.value));
        }
        headers
    }

    fn content_length(&self) -> Option<usize> {
        self.get("Content-Length")?.parse().ok()
    }

    fn to_head(&self, start_line: String) -> Vec<u8> {
        let mut head = start_line;
        for (name, value) in &self.0 {
            head += &format!("\r\n{name}: {value}");
        }
        (head + "\r\n\r\n").into_bytes()
    }
}

impl Request {
    pub fn new(method: &str, target: &str) -> Self {
        Self {
            method: method.into(),
            target: target.into(),
            headers: Headers::default(),
            body: Vec::new(),
        }
    }

    pub fn get(target: &str) -> Self {
        Self::new("GET", target)
    }

    pub fn header(mut self, name: &str, value: impl ToString) -> Self {
        self.headers.add(name, value);
        self
    }

    pub fn token(self, token: &str) -> Self {
        self.header("X-Auth-Token", token)
    }

    pub fn body(mut self, body: impl ToString) -> Self {
        self.body = body.to_string().into_bytes();
        self
    }

    pub fn path(&self) -> &str {
        self.target.split('?').next().unwrap()
    }

    pub fn query(&self) -> &str {
        self.target.split_once('?').unwrap_or_default().1
    }

    /// Reads one request. Returns `None` if the connection ends first.
    pub fn read(input: &mut impl BufRead) -> Option<Self> {
        let head = read_head(input)?;
        let mut fields = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut parsed = httparse::Request::new(&mut fields);
        parsed.parse(&head).ok()?;
        let mut request = Self::new(parsed.method?, parsed.path?);
        request.headers = Headers::parsed(parsed.headers);
        request.body = vec![0; request.headers.content_length().unwrap_or(0)];
        input.read_exact(&mut request.body).ok()?;
        Some(request)
    }

    /// Returns the bytes to send, with a `Host` and a `Content-Length` where they are needed.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut headers = self.headers.clone();
        if headers.get("Host").is_none() {
            headers.add("Host", "id.example");
        }
        if !self.body.is_empty() {
            headers.add("Content-Length", self.body.len());
        }
        let start_line = format!("{} {} HTTP/1.1", self.method, self.target);
        [headers.to_head(start_line), self.body.clone()].concat()
    }
}

impl Response {
    pub fn new(status: u16, body: impl ToString) -> Self {
        Self {
            status,
            headers: Headers::default(),
            body: body.to_string().into_bytes(),
            framing: Framing::Length,
        }
    }

    pub fn header(mut self, name: &str, value: impl ToString) -> Self {
        self.headers.add(name, value);
        self
    }

    pub fn without_header(mut self, name: &str) -> Self {
        self.headers.remove(name);
        self
    }

    pub fn body(self, body: impl Into<Vec<u8>>) -> Self {
        let body = body.into();
        Self { body, ..self }
    }

    pub fn framing(self, framing: Framing) -> Self {
        Self { framing, ..self }
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|_| panic!("no JSON: {}", self.text()))
    }

    /// Reads the response to `request`. Returns `None` if the connection ends before its body.
    pub fn read(input: &mut impl BufRead, request: &Request) -> Option<Self> {
        let head = read_head(input)?;
        let mut fields = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut parsed = httparse::Response::new(&mut fields);
        parsed.parse(&head).ok()?;
        let mut response = Self::new(parsed.code?, "");
        response.headers = Headers::parsed(parsed.headers);
        if response.has_body(request) && response.read_body(input).is_none() {
            response.framing = Framing::CutOff;
        }
        Some(response)
    }

    fn read_body(&mut self, input: &mut impl BufRead) -> Option<()> {
        if let Some(length) = self.headers.content_length() {
            return read_more(input, length, &mut self.body);
        }
        if self.headers.get("Transfer-Encoding").is_none() {
            self.framing = Framing::Close;
            return input.read_to_end(&mut self.body).ok().map(drop);
        }
        self.framing = Framing::Chunked;
        loop {
            let mut size = String::new();
            input.read_line(&mut size).ok()?;
            let size = usize::from_str_radix(size.trim(), 16).ok()?;
            read_more(input, size, &mut self.body)?;
            input.read_exact(&mut [0; 2]).ok()?;
            if size == 0 {
                return Some(());
            }
        }
    }

    fn has_body(&self, request: &Request) -> bool {
        request.method != "HEAD" && !matches!(self.status, 204 | 304)
    }

    /// Returns the bytes that answer `request`.
    pub fn to_bytes(&self, request: &Request) -> Vec<u8> {
        let mut headers = self.headers.clone();
        let mut body = self.body.clone();
        match self.framing {
            Framing::Length => headers.add("Content-Length", body.len()),
            Framing::CutOff => headers.add("Content-Length", body.len() + 1),
            Framing::Close => headers.add("Connection", "close"),
            Framing::Chunked => {
                headers.add("Transfer-Encoding", "chunked");
                body = chunked(&body);
            }
        }
        if !self.has_body(request) {
            body.clear();
        }
        let start_line = format!("HTTP/1.1 {} Mock", self.status);
        [headers.to_head(start_line), body].concat()
    }
}

fn read_head(input: &mut impl BufRead) -> Option<Vec<u8>> {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        if input.read_until(b'\n', &mut head).ok()? == 0 {
            return None;
        }
    }
    Some(head)
}

/// Appends what arrives of the next `length` bytes. Returns `None` unless all of them do.
fn read_more(input: &mut impl BufRead, length: usize, body: &mut Vec<u8>) -> Option<()> {
    let mut limited = std::io::Read::take(input, length as u64);
    let count = std::io::copy(&mut limited, body).ok()?;
    (count == length as u64).then_some(())
}

fn chunked(body: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for chunk in body.chunks(CHUNK_BYTES).chain([&[][..]]) {
        bytes.extend(format!("{:x}\r\n", chunk.len()).bytes());
        bytes.extend(chunk);
        bytes.extend(b"\r\n");
    }
    bytes
}
