//! A seeded property test. It makes up what some gateways really did, and removes parts of their logs.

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
    runs: Vec<Span>,
    lines: Vec<Line>,
}

fn at(second: i64) -> Timestamp {
    Timestamp::from_second(second).unwrap()
}

impl World {
    fn new(seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut world = Self {
            replicas: rng.usize(1..=3),
            has_pods: rng.bool(),
            rng,
            runs: Vec::new(),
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
                    stop + pause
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
        if stop < END {
            events.push((stop, "stopped"));
        }
        events.sort_by_key(|&(time, _)| time);

        let host = if self.has_pods { run } else { replica };
        let mut since = start;
        for (index, (time, mut message)) in events.into_iter().enumerate() {
            if message == "reload" {
                (message, since) = ("rules in force", time);
            }
            let mut json = json!({
                "time": at(time).to_string(),
                "message": message,
                "run": run.to_string(),
                "seq": index + 1,
            });
            if matches!(message, "listening" | "rules in force") {
                json["host"] = json!(format!("host-{host}"));
                json["listen"] = json!("[::]:5001");
            }
            if message == "rules in force" {
                json["rules"] = json!({"trust_list": {"mode": "audit"}});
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
        let mut history = History::new();
        for (index, line) in self.lines.iter().enumerate() {
            if is_kept(index, line) {
                history.add(&serde_json::from_str(&line.json).unwrap());
            }
        }
        history.finish();
        let question = Question {
            period: Period::new(since.map(at), None).unwrap(),
            now: at(END),
            replicas: Some(self.replicas),
            subject: Subject::Events {
                rules: [RuleName::TrustList].into(),
                needs_logins: false,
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
        let mut world = World::new(seed);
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
        let mut world = World::new(seed);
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
