//! A streaming parser for Keystone's list of trusts.
//!
//! Any user can make another user's list as long as they like, so a list is read one trust at a
//! time. serde_json parses every value. This file only follows the punctuation between them.

use std::borrow::Cow;

use serde::Deserialize;
use serde::de::IgnoredAny;

use crate::upstream::UpstreamError;
use crate::util::Object;
use crate::util::python_json::standardize;

/// The size limit for one trust. Keystone's limit on a request is 112 KiB by default.
const MAX_TRUST_BYTES: usize = 8 * 1024 * 1024;

/// The two user ids of a trust.
#[derive(Deserialize)]
pub struct Parties<'a> {
    #[serde(borrow)]
    pub trustor_user_id: Cow<'a, str>,
    #[serde(borrow)]
    pub trustee_user_id: Cow<'a, str>,
}

/// A run of bytes of the list. All pieces together are exactly the input.
pub struct Piece<'a> {
    pub kind: PieceKind<'a>,
    pub text: &'a [u8],
    /// The end of `text` that is the JSON value of a trust or a member.
    pub value: &'a [u8],
}

/// What a piece holds.
pub enum PieceKind<'a> {
    /// A trust, with the comma before it.
    Trust(Parties<'a>),
    /// A member other than `trusts`, such as `links`. This is its name.
    Member(String),
    Punctuation,
}

/// The position in one list.
#[derive(Default)]
pub struct ListParser {
    state: State,
    has_trusts: bool,
    /// The input that the last call could not use.
    unused_bytes: usize,
}

/// What the parser has read last.
#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    #[default]
    Nothing,
    OpeningBrace,
    OpeningBracket,
    Trust,
    Member,
    ClosingBrace,
}

/// Whether more of the list follows the input.
#[derive(Clone, Copy, PartialEq)]
pub enum Input {
    Partial,
    Last,
}

impl ListParser {
    /// Visits each whole piece at the start of `input`, and returns their total length. The next
    /// call must start with the rest.
    pub fn parse(
        &mut self,
        input: &[u8],
        kind: Input,
        mut visit: impl FnMut(Piece),
    ) -> Result<usize, UpstreamError> {
        // Parsing a long trust again for each of its parts would take quadratic time.
        if kind == Input::Partial && input.len() < 2 * self.unused_bytes {
            return Ok(0);
        }
        let mut used = self.parse_pieces(input, input, &mut visit);
        // What stops the parser is an unfinished piece, or JSON that only Python writes, or an error.
        let rest = &input[used..];
        used += self.parse_pieces(&standardize(rest), rest, &mut visit);

        self.unused_bytes = input.len() - used;
        let is_whole = self.state == State::ClosingBrace && self.has_trusts;
        match kind {
            _ if self.unused_bytes > MAX_TRUST_BYTES => Err(UpstreamError::TooLarge),
            Input::Last if !is_whole || self.unused_bytes > 0 => Err(UpstreamError::Unreadable),
            _ => Ok(used),
        }
    }

    /// Parses `json`, and visits the bytes that have the same offsets in `original`.
    fn parse_pieces(
        &mut self,
        json: &[u8],
        original: &[u8],
        visit: &mut impl FnMut(Piece),
    ) -> usize {
        let mut start = 0;
        while start < json.len() {
            let mut cursor = Cursor {
                rest: &json[start..],
                value_bytes: 0,
            };
            let Some((kind, state)) = cursor.piece_after(self.state) else {
                break;
            };
            self.state = state;
            self.has_trusts |= state == State::OpeningBracket;
            let end = json.len() - cursor.rest.len();
            visit(Piece {
                kind,
                text: &original[start..end],
                value: &original[end - cursor.value_bytes..end],
            });
            start = end;
        }
        start
    }
}

/// Reads one piece. A method returns `None` if the input ends first, or has something else there.
struct Cursor<'a> {
    rest: &'a [u8],
    /// The length of the value that was read last.
    value_bytes: usize,
}

impl<'a> Cursor<'a> {
    fn piece_after(&mut self, state: State) -> Option<(PieceKind<'a>, State)> {
        let punctuation = |state| Some((PieceKind::Punctuation, state));
        match state {
            State::Nothing => {
                self.take(b'{')?;
                punctuation(State::OpeningBrace)
            }
            State::OpeningBrace => self.member(),
            State::OpeningBracket | State::Trust if self.take(b']').is_some() => {
                punctuation(State::Member)
            }
            State::OpeningBracket => self.trust(),
            State::Trust => {
                self.take(b',')?;
                self.trust()
            }
            State::Member if self.take(b'}').is_some() => punctuation(State::ClosingBrace),
            State::Member => {
                self.take(b',')?;
                self.member()
            }
            State::ClosingBrace => {
                self.take_final_whitespace()?;
                punctuation(State::ClosingBrace)
            }
        }
    }

    fn member(&mut self) -> Option<(PieceKind<'a>, State)> {
        let name: String = self.value()?;
        self.take(b':')?;
        if name == "trusts" {
            self.take(b'[')?;
            return Some((PieceKind::Punctuation, State::OpeningBracket));
        }
        self.value::<IgnoredAny>()?;
        // A number at the very end of the input may have more digits.
        if self.rest.is_empty() {
            return None;
        }
        Some((PieceKind::Member(name), State::Member))
    }

    fn trust(&mut self) -> Option<(PieceKind<'a>, State)> {
        let Object(parties) = self.value()?;
        Some((PieceKind::Trust(parties), State::Trust))
    }

    fn take(&mut self, mark: u8) -> Option<()> {
        self.rest = self.rest.trim_ascii_start().strip_prefix(&[mark])?;
        Some(())
    }

    fn take_final_whitespace(&mut self) -> Option<()> {
        self.rest = self.rest.trim_ascii_start();
        self.rest.is_empty().then_some(())
    }

    fn value<T: Deserialize<'a>>(&mut self) -> Option<T> {
        let json = self.rest.trim_ascii_start();
        let mut values = serde_json::Deserializer::from_slice(json).into_iter();
        let value = values.next()?.ok()?;
        self.value_bytes = values.byte_offset();
        self.rest = &json[self.value_bytes..];
        Some(value)
    }
}
