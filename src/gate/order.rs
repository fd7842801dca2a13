//! What may be sent to Keystone for a request that goes on.

use http::Method;

use super::outbound::Checked;
use super::{Case, Inbound, Stop};
use crate::policy::{Grant, Mode};
use crate::request::Refusal;

pub enum Order {
    AsSent,
    /// The same, for a reply that the gateway is to read.
    Uncompressed,
    /// What the policy checked, in the request's place.
    Checked(Checked),
    /// The caller's own trusts, of which this is the request without a filter.
    OwnList(Checked, String),
}

impl Order {
    /// Also notes whether that holds the request to the caller's own.
    pub fn of(case: &mut Case, request: &Inbound) -> Result<Self, Stop> {
        let is_read = |case: &Case| !case.is_held && case.rule.shows_items;
        if case.mode != Mode::Enforce {
            // Keystone may not find in another spelling the filter that the gateway found.
            let target = case
                .resource
                .as_ref()
                .map(|resource| resource.target.as_str());
            let is_canonical = target.is_some_and(|target| target == request.target);
            case.is_held |= case.grant == Some(Grant::OwnFilter) && is_canonical;
            return Ok(if is_read(case) {
                Self::Uncompressed
            } else {
                Self::AsSent
            });
        }
        case.is_held |= matches!(
            case.grant,
            Some(Grant::OwnFilter | Grant::OwnList | Grant::Narrowed(_))
        );
        let (Some(resource), Some(token), Some(user_id)) =
            (&case.resource, &case.token, case.caller_id())
        else {
            return Err(Refusal::Internal.into());
        };
        let mut checked = Checked {
            method: resource.method,
            target: resource.target.clone(),
            token: token.clone(),
            is_read: is_read(case),
        };
        match case.grant {
            Some(Grant::OwnList) => {
                checked.is_read = true;
                return Ok(Self::OwnList(checked, user_id.to_owned()));
            }
            Some(Grant::Narrowed(filter)) => {
                checked.target = checked.target.filtered_by(filter, user_id)
            }
            _ => {}
        }
        Ok(Self::Checked(checked))
    }

    pub fn method<'a>(&'a self, request: &'a Inbound) -> &'a Method {
        match self {
            Self::AsSent | Self::Uncompressed => &request.head.method,
            Self::Checked(checked) | Self::OwnList(checked, _) => checked.method,
        }
    }
}
