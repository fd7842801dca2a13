//! The command itself: its options, and the steps from the log to the output.

use std::collections::BTreeSet;
use std::convert::identity;
use std::path::Path;
use std::process::ExitCode;

use ipnet::IpNet;

use super::intruder::Breach;
use super::output::Printer;
use super::trace;
use crate::policy::RuleName;
use crate::report::answer::affected_users::{Owner, accesses_in};
use crate::report::answer::filters::network;
use crate::report::answer::names::{Directory, Names};
use crate::report::answer::record::Record;
use crate::report::answer::sort::Sorter;
use crate::report::answer::users::{FoundAs, User, Users};
use crate::report::coverage::gaps::CoverageGap;
use crate::report::coverage::notes::Note;
use crate::report::coverage::verdict::Verdict;
use crate::report::coverage::{Topic, check_omission};
use crate::report::input::legacy::Omission;
use crate::report::input::log::Log;
use crate::report::options::Options;
use crate::report::output::formats::Format;
use crate::report::temporary_file_problem;
use crate::util::enumeration;

/// The options that say where a trace starts.
#[derive(clap::Args)]
pub struct TraceOptions {
    /// An account that is known to be compromised, given as an id or a name. May be repeated
    #[arg(long = "caller", value_name = "USER", required = true)]
    callers: Vec<String>,
    /// An IP address or CIDR that the intruder does not use, such as the office's. May be repeated
    #[arg(long = "not-client", value_name = "ADDRESS", value_parser = network, value_delimiter = ',')]
    not_clients: Vec<IpNet>,
}

pub fn run(
    options: Options,
    config: Option<&Path>,
    start: TraceOptions,
) -> Result<ExitCode, String> {
    if !options.rules().is_empty() {
        return Err("a trace needs the events of every rule. Leave out --rule.".into());
    }
    options.expect_format(&[Format::Text, Format::Script, Format::Json])?;

    let mut sorter = Sorter::new();
    let (mut log, mut directory) = options.read_log(config, |request, users| {
        if !request.is_in_period {
            return;
        }
        let mut accesses = accesses_in(request, users);
        accesses.retain(|access| !matches!(access.owner, Owner::AnyoneExcept(_)));
        if !accesses.is_empty() {
            sorter.add(&Record::of(request, accesses));
        }
    })?;
    let sorted = sorter.finish().map_err(temporary_file_problem)?;

    let find = |text: &String| account(text, &mut directory, &mut log.users);
    let breach = Breach {
        accounts: start.callers.iter().map(find).collect::<Result<_, _>>()?,
        since: log.period.since.unwrap_or_default(),
        not_clients: start.not_clients,
    };
    let trace = trace(&sorted, &breach, &log.users).map_err(temporary_file_problem)?;
    directory.add_names(trace.users.iter().copied(), &mut log.users);

    let verdict = verdict(&options, &log, &breach);
    let timeline = sorted.records(identity).zip(&trace.is_intruders);
    let timeline = timeline.filter(|(event, is_intruders)| **is_intruders || event.is_err());
    let timeline = timeline.map(|(event, _)| event);
    let mut printer = Printer {
        trace: &trace,
        log: &log,
        names: Names::new(&log.users, directory),
    };
    options.print_with(&verdict, |output| match options.format {
        Format::Json => printer.json(timeline, output),
        Format::Script => printer.script(&verdict, output),
        _ => printer.text(timeline, &verdict, output),
    })
}

/// Finds the user of a `--caller`. It must be exactly one, because the trace will say to disable it.
fn account(text: &str, directory: &mut Directory, users: &mut Users) -> Result<User, String> {
    let search = directory.search(text, users);
    let found = users.find(text);
    let mut candidates = found.users;
    match found.found_as {
        FoundAs::Neither => {
            let text = text.to_owned();
            return Err(CoverageGap::UserNotFound { text, search }.to_string());
        }
        // A name can have the form of an id.
        FoundAs::Name => candidates.retain(|&user| users.name(user).is_some()),
        FoundAs::Id => {}
    }
    if let [user] = candidates[..] {
        return Ok(user);
    }
    let describe = |&user| format!("{} ({})", users.id(user), users.name(user).unwrap_or("?"));
    Err(format!(
        "--caller {text} could be {}. Give the id.",
        enumeration(candidates.iter().map(describe), "or")
    ))
}

fn verdict(options: &Options, log: &Log, breach: &Breach) -> Verdict {
    let topic = Topic::Events {
        rules: BTreeSet::from(RuleName::FOR_INVESTIGATION),
        needs: BTreeSet::new(),
    };
    let mut verdict = options.verdict(log, topic);
    check_omission(Omission::Actions, &log.history, log.period, &mut verdict);
    for gap in &mut verdict.gaps {
        // A trace cannot ask about only the other rules.
        if let CoverageGap::RulesOff { others, .. } = gap {
            others.clear();
        }
    }
    for &user in breach
        .accounts
        .iter()
        .filter(|&&it| !log.users.is_known(it))
    {
        let id = log.users.id(user).to_owned();
        verdict.gaps.push(CoverageGap::AccountUnknown(id));
    }
    if breach.not_clients.is_empty() {
        verdict.notes.push(Note::OwnersWorkIncluded);
    }
    verdict.notes.push(Note::OnlyAboutTheLog);
    verdict
}
