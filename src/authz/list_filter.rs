//! The filter that keeps a trust in a list only if it matches that list's own filter.
//!
//! Keystone should have applied that filter already. But a proxy behind the gateway can lose the
//! query, and Keystone then gives an admin everybody's trusts.

use serde_json::{Value, json};

use crate::keystone::trust_list::{Input, ListParser, Parties, Piece, PieceKind};
use crate::request::target::{TRUSTEE, TRUSTOR, Target};
use crate::upstream::UpstreamError;
use crate::util::python_json;

const MERGED_START: &[u8] = br#"{"trusts": ["#;

/// Filters one list, or the two lists of a merged one.
pub struct ListFilter {
    parser: ListParser,
    writer: ListWriter,
}

/// What the filter has found about one trust.
#[derive(Clone, Copy, PartialEq)]
pub enum TrustMatch {
    Matching,
    Foreign,
}

/// Which of a trust's users the list is filtered by.
#[derive(Clone, Copy, PartialEq)]
enum Party {
    Trustor,
    Trustee,
}

struct ListWriter {
    party: Party,
    user_id: String,
    needs_comma: bool,
    merge: Option<Merge>,
}

/// What a merged list needs beyond its trusts. It has no other member than `links`.
struct Merge {
    /// The client's own query, for the link to the list itself.
    query: String,
    links: Value,
    is_paged: bool,
}

impl ListFilter {
    /// Returns the filter of the list at `target`, if that has one. As in Keystone, the trustor's
    /// filter decides if there are both.
    pub fn of(target: &Target) -> Option<Self> {
        if let Some(user_id) = target.users_in(TRUSTOR).next() {
            return Some(Self::new(Party::Trustor, user_id, None));
        }
        let user_id = target.users_in(TRUSTEE).next()?;
        Some(Self::new(Party::Trustee, user_id, None))
    }

    /// Returns a filter that reads the list of `user_id` as the trustor, and then their list as the
    /// trustee. It writes them as one reply to `query`.
    pub fn merging(user_id: &str, query: &str) -> Self {
        let merge = Merge {
            query: query.to_owned(),
            links: json!({}),
            is_paged: false,
        };
        Self::new(Party::Trustor, user_id, Some(merge))
    }

    fn new(party: Party, user_id: &str, merge: Option<Merge>) -> Self {
        Self {
            parser: ListParser::default(),
            writer: ListWriter {
                party,
                user_id: user_id.to_owned(),
                needs_comma: false,
                merge,
            },
        }
    }

    /// Returns the user whose trusts are kept.
    pub fn user_id(&self) -> &str {
        &self.writer.user_id
    }

    /// Returns whether the output is made of two lists.
    pub fn is_merging(&self) -> bool {
        self.writer.merge.is_some()
    }

    /// Moves what is kept from the start of `input` to `output`, and calls `observe` with the JSON
    /// of each trust. The rest stays in `input` for the next call.
    pub fn filter(
        &mut self,
        input: &mut Vec<u8>,
        kind: Input,
        output: &mut Vec<u8>,
        mut observe: impl FnMut(TrustMatch, &[u8]),
    ) -> Result<(), UpstreamError> {
        let writer = &mut self.writer;
        let write = |piece: Piece| writer.write(piece, output, &mut observe);
        let used = self.parser.parse(input, kind, write)?;
        input.drain(..used);
        if kind == Input::Last {
            self.parser = ListParser::default();
            self.writer.end_list(output)?;
        }
        Ok(())
    }
}

impl ListWriter {
    fn write(
        &mut self,
        piece: Piece,
        output: &mut Vec<u8>,
        observe: &mut impl FnMut(TrustMatch, &[u8]),
    ) {
        if let PieceKind::Trust(parties) = &piece.kind {
            if !self.matches(parties) {
                observe(TrustMatch::Foreign, piece.value);
            } else if !self.is_in_first_list(parties) {
                observe(TrustMatch::Matching, piece.value);
                self.write_trust(&piece, output);
            }
        } else if let Some(merge) = &mut self.merge {
            if let PieceKind::Member(name) = &piece.kind {
                merge.read_member(name, piece.value);
            }
        } else {
            self.needs_comma = false;
            output.extend_from_slice(piece.text);
        }
    }

    fn matches(&self, parties: &Parties) -> bool {
        match self.party {
            Party::Trustor => self.is_user(&parties.trustor_user_id),
            Party::Trustee => self.is_user(&parties.trustee_user_id),
        }
    }

    /// A trust that the user has given to themselves is in both of the merged lists.
    fn is_in_first_list(&self, parties: &Parties) -> bool {
        let is_second_list = self.merge.is_some() && self.party == Party::Trustee;
        is_second_list && self.is_user(&parties.trustor_user_id)
    }

    /// Keystone stores an id as it was typed. MariaDB and LDAP then ignore its case and the spaces
    /// around it, so a trust that was made for `ALICE` is Alice's.
    fn is_user(&self, id: &str) -> bool {
        let folded = |id: &str| id.trim_matches(' ').to_lowercase();
        id == self.user_id || folded(id) == folded(&self.user_id)
    }

    fn write_trust(&mut self, trust: &Piece, output: &mut Vec<u8>) {
        if self.merge.is_some() {
            output.extend_from_slice(if self.needs_comma {
                b", "
            } else {
                MERGED_START
            });
            output.extend_from_slice(trust.value);
        } else {
            // Keystone's own bytes, without the comma if every trust before this one was left out.
            let has_comma = trust.text.trim_ascii_start().starts_with(b",");
            let has_comma_too_many = has_comma && !self.needs_comma;
            output.extend_from_slice(if has_comma_too_many {
                trust.value
            } else {
                trust.text
            });
        }
        self.needs_comma = true;
    }

    fn end_list(&mut self, output: &mut Vec<u8>) -> Result<(), UpstreamError> {
        let Some(merge) = &self.merge else {
            return Ok(());
        };
        // Keystone does not page trusts. If one day it does, a page must not pass for the whole.
        if merge.is_paged {
            return Err(UpstreamError::Unreadable);
        }
        if self.party == Party::Trustor {
            self.party = Party::Trustee;
            return Ok(());
        }
        if !self.needs_comma {
            output.extend_from_slice(MERGED_START);
        }
        output.extend(format!(r#"], "links": {}}}"#, merge.links).bytes());
        Ok(())
    }
}

impl Merge {
    fn read_member(&mut self, name: &str, json: &[u8]) {
        if name == "truncated" {
            self.is_paged |= json == b"true";
        }
        if name == "links" {
            self.links = python_json::parse(json).unwrap_or_default();
            self.is_paged |= !self.links["next"].is_null();
            if let Some(Value::String(link)) = self.links.get_mut("self") {
                link.truncate(link.find('?').unwrap_or(link.len()));
                if !self.query.is_empty() {
                    link.extend(["?", &self.query]);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests;
