//! The text and the JSON of a trace.

use std::io::{self, Write};

use serde::Serialize;
use serde_json::json;

use super::Trace;
use super::accounts::Account;
use super::event::Event;
use super::leads::{Kind, Lead};
use super::undo::{Remedy, Step};
use crate::report::answer::events::{EventRow, SelectedEvent};
use crate::report::answer::names::Names;
use crate::report::answer::users::User;
use crate::report::coverage::verdict::Verdict;
use crate::report::input::log::Log;
use crate::report::output::text;
use crate::report::time::short;
use crate::telemetry::LogTime;
use crate::util::printable;

pub struct Printer<'a> {
    pub trace: &'a Trace,
    pub log: &'a Log,
    pub names: Names<'a>,
}

impl<'a> Printer<'a> {
    /// Writes the four parts and the verdict. Only a command's line begins with `openstack`.
    pub fn text(
        &mut self,
        timeline: impl Iterator<Item = io::Result<Event>>,
        verdict: &Verdict,
        output: &mut impl Write,
    ) -> io::Result<()> {
        let trace = self.trace;
        writeln!(output, "Accounts")?;
        for account in &trace.accounts {
            let (name, since) = (self.user(Some(account.user)), short(account.since));
            let line = format!("{since}  {name}: {}", self.cause(account));
            writeln!(output, "  {}", printable(&line))?;
        }

        heading("Timeline", !trace.is_intruders.contains(&true), output)?;
        for event in timeline {
            writeln!(output, "  {}", self.line(&event?))?;
        }

        heading("To undo", trace.undo.is_empty(), output)?;
        for step in &trace.undo {
            let has_prefix = step.is_check_first() && step.command.is_some();
            let prefix = if has_prefix { "Check first: " } else { "" };
            writeln!(output, "  - {prefix}{}", printable(&self.step(step)))?;
            if let Some(command) = &step.command {
                writeln!(output, "    {command}")?;
            }
        }

        heading("Leads", trace.leads.is_empty(), output)?;
        for lead in &trace.leads {
            writeln!(output, "  - {}", printable(&self.lead(lead)))?;
            let more = match lead.count {
                1 => String::new(),
                count => format!(" (and {} more)", count - 1),
            };
            writeln!(output, "    {}{more}", self.line(&lead.first))?;
        }
        write!(output, "\n{}", verdict.brief())
    }

    /// Writes one object, with each element of its lists on a line.
    pub fn json(
        &mut self,
        timeline: impl Iterator<Item = io::Result<Event>>,
        output: &mut impl Write,
    ) -> io::Result<()> {
        let (trace, users) = (self.trace, &self.log.users);
        let accounts = trace.accounts.iter().map(|account| {
            Ok(json!({
                "user_id": users.id(account.user),
                "user_name": users.name(account.user),
                "since": LogTime(account.since),
                "created_by_intruder": account.is_created_by_intruder,
                "description": self.cause(account),
                "event": account.through.as_ref().and_then(|event| self.rows(event).into_iter().next()),
            }))
        });
        list("{", "accounts", accounts, output)?;

        let rows = timeline.flat_map(|event| match event {
            Ok(event) => self.rows(&event).into_iter().map(Ok).collect(),
            Err(error) => vec![Err(error)],
        });
        list(",", "events", rows, output)?;

        let steps = trace.undo.iter().map(|step| {
            Ok(json!({
                "description": self.step(step),
                "check_first": step.is_check_first(),
                "command": step.command,
            }))
        });
        list(",", "undo", steps, output)?;

        let leads = trace.leads.iter().map(|lead| {
            Ok(json!({
                "kind": lead.kind,
                "description": self.lead(lead),
                "user_id": lead.user.map(|user| users.id(user)),
                "count": lead.count,
                "event": self.rows(&lead.first).into_iter().next(),
            }))
        });
        list(",", "leads", leads, output)?;
        writeln!(output, "\n}}")
    }

    fn cause(&mut self, account: &Account) -> String {
        match &account.through {
            Some(event) => format!("{} {}", self.user(event.principal()), self.deed(event)),
            None => "given with --caller".into(),
        }
    }

    fn step(&mut self, step: &Step) -> String {
        let user = self.user(step.user);
        let event = step.event.as_deref();
        let deed = event.map(|event| self.deed(event)).unwrap_or_default();
        let item_type = event.and_then(|event| event.details.columns.item_type.as_deref());
        let noun = text::credential_noun(item_type);
        match step.remedy {
            Remedy::Disable => format!(
                "Disable {user}. Before you enable it again, set a new password and replace its own secrets."
            ),
            Remedy::DeleteApplicationCredential if step.command.is_none() => {
                let id = event.and_then(Event::item_id).unwrap_or_default();
                format!("Disabling {user} deletes the intruder's application credential {id}.")
            }
            Remedy::DeleteApplicationCredential => {
                format!("Delete the application credential that the intruder made for {user}.")
            }
            Remedy::DeleteTrust => format!("The intruder {deed}. Delete it."),
            Remedy::DeleteCredential => {
                format!("Delete the {noun} that the intruder added for {user}.")
            }
            Remedy::RemoveAssignment => format!("The intruder {deed}. Undo that if it is new."),
            Remedy::DeleteSeenSecret if step.user.is_none() => {
                "The intruder saw this credential in a list. Replace it, and then delete it.".into()
            }
            Remedy::DeleteSeenSecret => {
                format!("The intruder knows this {noun} of {user}. Replace it, and then delete it.")
            }
            Remedy::DeleteUser => format!("Delete the user {user}, whom the intruder created."),
            Remedy::CheckAccount => format!(
                "Check the name, the options and the federated ids of {user}, whom the intruder changed."
            ),
            Remedy::CheckRole => format!("The intruder {deed}. Check its name and its options."),
            Remedy::CheckConfiguration => {
                format!("The intruder {deed}. Compare it with your own records.")
            }
            Remedy::CheckDeletion => format!("The intruder {deed}. Check what must be restored."),
        }
    }

    fn lead(&mut self, lead: &Lead) -> String {
        let user = self.user(lead.user);
        match lead.kind {
            Kind::AccountEnabled => {
                format!("The intruder enabled {user}, and may know that account's password.")
            }
            Kind::AccountGivenRole => format!(
                "The intruder gave {user} a role or a group, and may know that account's password."
            ),
            Kind::GroupGivenRole => {
                "The intruder gave a group a role, and may control one of its members.".into()
            }
            Kind::TokenHeld => format!(
                "The intruder may have tokens of {user}. Change that user's password and own secrets."
            ),
            Kind::SharedAddress => {
                format!("{user} was active from one of the intruder's addresses.")
            }
            Kind::NoCaller => "This write names no caller, so it could be the intruder's.".into(),
            Kind::NotFollowed => {
                "The event does not say exactly what this request did. Look in Keystone.".into()
            }
            Kind::ListCut => {
                "This list showed more than its event names. Assume that the intruder has all of it."
                    .into()
            }
            Kind::Oauth1Grant => {
                "An OAuth1 grant outlives a new password. Delete the user's access tokens.".into()
            }
            Kind::CatalogChanged => {
                "From this time on, clients may have sent their tokens to the intruder.".into()
            }
            Kind::FederationChanged => {
                "From this time on, the intruder may have been able to log in as any user.".into()
            }
        }
    }

    fn user(&mut self, user: Option<User>) -> String {
        match user {
            Some(user) => self.names.of("user", self.log.users.id(user)),
            None => "an unknown user".into(),
        }
    }

    fn deed(&mut self, event: &Event) -> String {
        text::predicate(&event.accesses, &event.details, &mut self.names)
    }

    fn line(&mut self, event: &Event) -> String {
        text::line(
            event.time(),
            &event.accesses,
            &event.details,
            &mut self.names,
        )
    }

    /// Returns the rows that `report events` has for the event.
    fn rows(&self, event: &Event) -> Vec<EventRow<'a>> {
        let log = self.log;
        let selected = SelectedEvent {
            time: event.time(),
            run: event.run.as_ref().and_then(|id| log.history.runs.get(id)),
            accesses: event.accesses.clone(),
            details: event.details.clone(),
        };
        selected.rows(&log.users)
    }
}

fn heading(title: &str, is_empty: bool, output: &mut impl Write) -> io::Result<()> {
    writeln!(output, "\n{title}")?;
    if is_empty {
        writeln!(output, "  None.")?;
    }
    Ok(())
}

fn list<T: Serialize>(
    before: &str,
    key: &str,
    elements: impl Iterator<Item = io::Result<T>>,
    output: &mut impl Write,
) -> io::Result<()> {
    write!(output, "{before}\n  \"{key}\": [")?;
    for (index, element) in elements.enumerate() {
        let comma = if index == 0 { "" } else { "," };
        let json = serde_json::to_string(&element?)?;
        write!(output, "{comma}\n    {}", printable(&json))?;
    }
    write!(output, "\n  ]")
}
