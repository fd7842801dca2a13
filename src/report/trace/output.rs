//! The three formats of a trace: text, a shell script and JSON.

use std::io::{self, Write};

use serde::Serialize;
use serde_json::json;

use super::undo::Step;
use super::{Trace, wording};
use crate::report::answer::events::EventRow;
use crate::report::answer::names::Names;
use crate::report::answer::record::Record;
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

impl Printer<'_> {
    /// Writes the four parts and the verdict. Only a command's line begins with `openstack`.
    pub fn text(
        &mut self,
        timeline: impl Iterator<Item = io::Result<Record>>,
        verdict: &Verdict,
        output: &mut impl Write,
    ) -> io::Result<()> {
        let trace = self.trace;
        write_lines("", self.accounts(), output)?;

        heading("Timeline", !trace.is_intruders.contains(&true), output)?;
        for record in timeline {
            writeln!(output, "  {}", text::line(&record?, &mut self.names))?;
        }

        heading("To undo", trace.undo.is_empty(), output)?;
        for step in &trace.undo {
            write_lines("  - ", [self.description(step)], output)?;
            write_lines("    ", &step.command, output)?;
        }

        writeln!(output)?;
        write_lines("", self.leads(), output)?;
        write!(output, "\n{verdict}")
    }

    /// Writes the steps as a shell script, in which only the commands that need no check run.
    pub fn script(&mut self, verdict: &Verdict, output: &mut impl Write) -> io::Result<()> {
        writeln!(output, "#!/bin/sh")?;
        write_lines("# ", self.accounts(), output)?;
        for step in &self.trace.undo {
            writeln!(output)?;
            write_lines("# ", [self.description(step)], output)?;
            let prefix = if step.is_check_first() { "# " } else { "" };
            write_lines(prefix, &step.command, output)?;
        }
        writeln!(output)?;
        write_lines("# ", self.leads(), output)?;
        writeln!(output)?;
        write_lines("# ", verdict.to_string().lines(), output)
    }

    /// Writes one object, with each element of its lists on a line.
    pub fn json(
        &mut self,
        timeline: impl Iterator<Item = io::Result<Record>>,
        output: &mut impl Write,
    ) -> io::Result<()> {
        let Self { trace, log, names } = self;
        let users = &log.users;
        let first_row = |record: &Record| EventRow::of(record, log).into_iter().next();
        let accounts = trace.accounts.iter().map(|account| {
            Ok(json!({
                "user_id": users.id(account.user),
                "user_name": users.name(account.user),
                "since": LogTime(account.since),
                "created_by_intruder": account.is_created_by_intruder,
                "description": wording::cause(account, names),
                "event": account.through.as_deref().and_then(first_row),
                "addresses": trace.addresses.of(account.user),
            }))
        });
        list("{", "accounts", accounts, output)?;

        list(",", "events", EventRow::of_each(timeline, log), output)?;

        let steps = trace.undo.iter().map(|step| {
            Ok(json!({
                "description": wording::step(step, names),
                "check_first": step.is_check_first(),
                "command": step.command,
            }))
        });
        list(",", "undo", steps, output)?;

        let leads = trace.leads.iter().map(|lead| {
            Ok(json!({
                "kind": lead.kind,
                "description": wording::lead(lead, names),
                "user_id": lead.user.map(|user| users.id(user)),
                "count": lead.count,
                "event": first_row(&lead.first),
            }))
        });
        list(",", "leads", leads, output)?;
        writeln!(output, "\n}}")
    }

    fn accounts(&mut self) -> Vec<String> {
        let mut lines = vec!["Accounts".to_owned()];
        for account in &self.trace.accounts {
            let name = wording::name(Some(account.user), &mut self.names);
            let cause = wording::cause(account, &mut self.names);
            lines.push(format!("  {}  {name}: {cause}", short(account.since)));
            for used in self.trace.addresses.of(account.user) {
                let (first, last) = (short(used.tally.span.first), short(used.tally.span.last));
                let mark = if used.excluded { " (--not-client)" } else { "" };
                lines.push(format!(
                    "    From {}{mark}: {} event(s), {first} to {last}",
                    used.address, used.tally.count
                ));
            }
        }
        lines
    }

    fn description(&mut self, step: &Step) -> String {
        let prefix = if step.is_check_first() {
            "Check first: "
        } else {
            ""
        };
        format!("{prefix}{}", wording::step(step, &mut self.names))
    }

    fn leads(&mut self) -> Vec<String> {
        let mut lines = vec!["Leads".to_owned()];
        if self.trace.leads.is_empty() {
            lines.push("  None.".into());
        }
        for lead in &self.trace.leads {
            lines.push(format!("  - {}", wording::lead(lead, &mut self.names)));
            let mut event = format!("    {}", text::line(&lead.first, &mut self.names));
            if lead.count > 1 {
                event += &format!(" (and {} more)", lead.count - 1);
            }
            lines.push(event);
        }
        lines
    }
}

/// Writes each line after `prefix`. It escapes line breaks, so no name can end a comment.
fn write_lines(
    prefix: &str,
    lines: impl IntoIterator<Item = impl AsRef<str>>,
    output: &mut impl Write,
) -> io::Result<()> {
    for line in lines {
        writeln!(output, "{prefix}{}", printable(line.as_ref()))?;
    }
    Ok(())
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
