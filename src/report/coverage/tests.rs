//! A seeded property test. It makes up what some gateways really did, and then removes, repeats and
//! reorders parts of their logs.

use serde_json::json;

use super::*;

const MINUTE: i64 = 60;
const DAY: i64 = 24 * 60 * MINUTE;
const END: i64 = 2 * DAY + 6 * 60 * MINUTE;
/// The longest overlap of two pods in a rolling update.
const MAX_OVERLAP: i64 = 2 * MINUTE;

struct Line {
    json: String,
    time: i64,
    run: usize,
    /// The replica and the day of its file.
    file: (usize, i64),
    is_request: bool,
}

struct World {
    rng: fastrand::Rng,
    replicas: usize,
    has_pods: bool,
    /// Whether runs can crash, and reloads can turn the rule off.
    has_faults: bool,
    runs: Vec<Span>,
    /// The times of the requests that have no event because of those faults, and their runs.
    unrecorded: Vec<(i64, usize)>,
    lines: Vec<Line>,
}

fn at(second: i64) -> Timestamp {
    Timestamp::from_second(second).unwrap()
}

impl World {
    fn new(seed: u64, has_faults: bool) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut world = Self {
            replicas: rng.usize(1..=3),
            has_pods: rng.bool(),
            rng,
            has_faults,
            runs: Vec::new(),
            unrecorded: Vec::new(),
            lines: Vec::new(),
        };
        for replica in 0..world.replicas {
            let mut start = world.rng.i64(0..MINUTE);
            while start < END {
                let longest = world.rng.choice([20 * MINUTE, DAY, 2 * DAY]).unwrap();
                let stop = start + world.rng.i64(5 * MINUTE..longest);
                world.add_run(replica, start, stop);
                // A new pod starts before the old one stops, and a service after.
                let pause = world.rng.i64(1..MAX_OVERLAP);
                start = if world.has_pods {
                    stop - pause
                } else {
                    stop + pause.min(MINUTE)
                };
            }
        }
        world
    }

    fn add_run(&mut self, replica: usize, start: i64, stop: i64) {
        let run = self.runs.len();
        let last = stop.min(END);
        self.runs.push(Span::between(at(start), at(last)));
        let mut events = vec![(start, "listening"), (start, "reload")];
        let repeats = (start..last).step_by(10 * MINUTE as usize).skip(1);
        let midnights = [DAY, 2 * DAY].into_iter();
        let rotations = midnights.filter(|&time| start < time && time < last);
        events.extend(
            repeats
                .chain(rotations)
                .map(|time| (time, "rules in force")),
        );
        for _ in 0..self.rng.usize(..12) {
            let message = self.rng.choice(["request", "request", "reload"]).unwrap();
            events.push((self.rng.i64(start..=last), message));
        }
        if stop < END && self.has_faults && self.rng.u8(..6) == 0 {
            // A crash loses the event of a request that is in flight.
            self.unrecorded.push((stop, run));
        } else if stop < END {
            events.push((stop, "stopped"));
        }
        events.sort_by_key(|&(time, _)| time);

        let host = if self.has_pods { run } else { replica };
        let mut since = start;
        let mut mode = "audit";
        let mut seq = 0;
        for (time, mut message) in events {
            if message == "reload" {
                (message, since) = ("rules in force", time);
                let is_off = self.has_faults && self.rng.u8(..8) == 0;
                mode = if is_off { "off" } else { "audit" };
            }
            if message == "request" && mode == "off" {
                self.unrecorded.push((time, run));
                continue;
            }
            seq += 1;
            let mut json = json!({
                "time": at(time).to_string(),
                "message": message,
                "run": run.to_string(),
                "seq": seq,
            });
            if matches!(message, "listening" | "rules in force") {
                json["host"] = json!(format!("host-{host}"));
                json["listen"] = json!("[::]:5001");
            }
            if message == "rules in force" {
                json["rules"] = json!({"credentials": {"mode": mode}});
                json["since"] = json!(at(since).to_string());
            }
            self.lines.push(Line {
                json: json.to_string(),
                time,
                run,
                file: (replica, time / DAY),
                is_request: message == "request",
            });
        }
    }

    fn assess(&self, since: Option<i64>, is_kept: impl Fn(usize, &Line) -> bool) -> Verdict {
        let kept = (0..self.lines.len()).filter(|&index| is_kept(index, &self.lines[index]));
        self.assess_lines(since, None, kept)
    }

    fn assess_lines(
        &self,
        since: Option<i64>,
        until: Option<i64>,
        lines: impl Iterator<Item = usize>,
    ) -> Verdict {
        let mut history = History::new();
        for index in lines {
            history.add(&serde_json::from_str(&self.lines[index].json).unwrap());
        }
        history.finish();
        let question = Question {
            period: Period::new(since.map(at), until.map(at)).unwrap(),
            now: at(END),
            replicas: Some(self.replicas),
            topic: Topic::Events {
                rules: [RuleName::Credentials].into(),
                needs: BTreeSet::new(),
            },
        };
        assess(&history, &question)
    }

    fn any_since(&mut self) -> Option<i64> {
        let since = self.rng.i64(MINUTE..2 * DAY);
        self.rng.bool().then_some(since)
    }
}

#[test]
fn whole_logs_are_complete() {
    for seed in 0..30 {
        let mut world = World::new(seed, false);
        let since = world.any_since();
        let verdict = world.assess(since, |_, _| true);
        assert!(verdict.is_complete(), "seed {seed}: {verdict}");
        assert!(verdict.notes.is_empty(), "seed {seed}: {verdict}");
        // Only a replica's latest heartbeat limits the period.
        assert!(verdict.period.last >= at(END - 10 * MINUTE - MAX_OVERLAP));
    }
}

#[test]
fn a_loss_is_a_gap_or_lies_within_a_documented_limit() {
    let mut complete = 0;
    let mut incomplete = 0;
    for seed in 0..20 {
        let mut world = World::new(seed, false);
        for kind in ["line", "run", "file"].repeat(3) {
            let since = world.any_since();
            let run = world.rng.usize(..world.runs.len());
            let of_run = (0..world.lines.len()).filter(|&it| world.lines[it].run == run);
            let chosen = world.rng.choice(Vec::from_iter(of_run)).unwrap();
            let file = world.lines[chosen].file;
            let is_lost = |index: usize, line: &Line| match kind {
                "line" => index == chosen,
                "run" => line.run == run,
                _ => line.file == file,
            };
            let verdict = world.assess(since, |index, line| !is_lost(index, line));
            if !verdict.is_complete() {
                incomplete += 1;
                continue;
            }
            complete += 1;
            for (index, line) in world.lines.iter().enumerate() {
                let time = at(line.time);
                // The first limit: the answer is only about the period that it prints.
                let is_claimed = verdict.period.first < time && time < verdict.period.last;
                // The second: a whole run that was as short as a restart can be.
                let limit = runs::MAX_SILENCE + SignedDuration::from_secs(2 * MAX_OVERLAP);
                let is_short_run = kind != "line" && world.runs[line.run].length() <= limit;
                let is_missed = line.is_request && is_lost(index, line) && is_claimed;
                assert!(!is_missed || is_short_run, "seed {seed}, {kind}: {verdict}");
            }
        }
    }
    assert!(complete > 15 && incomplete > 50, "{complete} {incomplete}");
}

#[test]
fn a_crash_or_a_rule_that_was_off_is_never_inside_a_complete_period() {
    let mut complete = 0;
    let mut incomplete = 0;
    for seed in 0..20 {
        let mut world = World::new(seed, true);
        for _ in 0..8 {
            let since = world.rng.i64(MINUTE..2 * DAY);
            let until = world.rng.i64(since + MINUTE..END.min(since + DAY));
            let until = (world.rng.u8(..4) > 0).then_some(until);
            let verdict = world.assess_lines(Some(since), until, 0..world.lines.len());
            if !verdict.is_complete() {
                incomplete += 1;
                continue;
            }
            complete += 1;
            for &(time, run) in &world.unrecorded {
                let is_claimed = verdict.period.first < at(time) && at(time) < verdict.period.last;
                assert!(
                    !is_claimed,
                    "seed {seed}, run {run} at {}: {verdict}",
                    at(time)
                );
            }
        }
    }
    assert!(complete > 20 && incomplete > 20, "{complete} {incomplete}");
}

#[test]
fn repeating_and_reordering_lines_changes_no_verdict() {
    for seed in 0..20 {
        let mut world = World::new(seed, true);
        let since = world.any_since();
        let until = world.rng.bool().then_some(2 * DAY + MINUTE);
        let count = world.lines.len();
        let mut lines = Vec::from_iter(0..count);
        lines.extend((0..count / 5).map(|_| world.rng.usize(..count)));
        world.rng.shuffle(&mut lines);
        let in_order = world.assess_lines(since, until, 0..count).to_string();
        let shuffled = world
            .assess_lines(since, until, lines.into_iter())
            .to_string();
        assert_eq!(in_order, shuffled, "seed {seed}");
    }
}
