//! `[pools.NAME.breaker]`.

use std::time::Duration;

use super::{
    print::{Printed, prints},
    read::walk::{Read, Table, Value},
    section::{Section, read_empty, section},
    shape::{
        Keys, STATUSES, Shape,
        Shape::{Count, Flag, Percent, Time, Word},
    },
    status::StatusSet,
    units::format_duration,
    usage::Usage,
    words::{Word as _, words},
};

pub(super) const BREAKER: Shape = Shape::Table(
    Keys(&[Breaker::KEYS]),
    "breaker = {} for the defaults, or breaker = { consecutive_failures = 5 }",
);
const WINDOW: Shape = Shape::Table(
    Keys(&[WindowSize::KEYS]),
    r#"window = { calls = 100 } or window = { duration = "60s" }"#,
);

section! {
    pub struct Breaker in Context {
        /// Opens at this many failures in a row. 0 turns the rule off.
        consecutive_failures: u32 = "5", Count(0, 1_000_000);
        /// The calls that the two rates are taken over. Turns them on.
        window: Option<Window> = Unset, WINDOW;
        /// No rate counts before this many calls.
        minimum_calls: u32 = "100", Count(1, 1_000_000), fits needs_window;
        /// Opens at or above this percentage of failed calls.
        failure_rate: f64 = "50", Percent, fits needs_rates;
        /// A call that takes longer is slow.
        slow_call_duration: Duration = r#""60s""#, Time(1), fits needs_rates;
        /// Opens at or above this percentage of slow calls.
        slow_call_rate: f64 = "100", Percent, fits needs_rates;
        /// How long an open circuit waits before a trial.
        open_duration: Duration = r#""30s""#, Time(1);
        /// Each failed trial doubles the wait up to this. By default, open_duration.
        max_open_duration: Duration = Unset, Time(1);
        /// Trial calls admitted.
        half_open_calls: u32 = "3", Count(1, 1000);
        /// Whether all trials must pass, or the two rates judge them together.
        half_open_rule: HalfOpenRule = r#""all""#, Word(HalfOpenRule::WORDS);
        /// A trial still unjudged after this long reopens the circuit.
        half_open_timeout: Duration = r#""60s""#, Time(1);
        /// Statuses that count as failures.
        failure_status: StatusSet = r#"[429, "5xx"]"#, STATUSES, fits needs_http;
        /// Statuses that count as nothing.
        ignore_status: StatusSet = Unset, STATUSES, fits needs_http;
        /// A passing probe ends an open circuit's wait early.
        recover_on_check: bool = "true", Flag;
        /// No circuit opens by itself beyond this share of the pool.
        max_open_percent: u32 = "100", Count(0, 100);
    }
}

section! {
    struct WindowSize {
        /// The last so many calls.
        calls: Option<u32> = Unset, Count(1, 100_000);
        /// The calls of the last so much time.
        duration: Option<Duration> = Unset, Time(10);
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Window {
    Calls(u32),
    Duration(Duration),
}

words! {
    pub enum HalfOpenRule { All, Rate }
}

pub(super) struct Context<'a> {
    usage: &'a Usage<'a>,
    has_window: bool,
    judges_trials_by_rate: bool,
}

fn needs_http(context: &Context) -> Option<String> {
    context.usage.needs_http("a status")
}

fn needs_window(context: &Context) -> Option<String> {
    (!context.has_window).then(|| {
        "the rate rules are off without a window; add window = { calls = 100 }, or remove this key"
            .into()
    })
}

fn needs_rates(context: &Context) -> Option<String> {
    needs_window(context).filter(|_| !context.judges_trials_by_rate)
}

impl Breaker {
    pub(super) fn read(table: Table, usage: &Usage) -> Option<Self> {
        // A window or a rule with an error counts as one that turns the rates on, so that their
        // keys are not refused as well.
        let context = Context {
            usage,
            has_window: table.has("window"),
            judges_trials_by_rate: table.has("half_open_rule")
                && table.get("half_open_rule") != Some(HalfOpenRule::All),
        };
        let mut breaker = Self::read_values(table, &context)?;
        Self::refuse_misfits(table, &context);
        let has_failed = table.has_failed("open_duration") || table.has_failed("max_open_duration");
        if breaker.max_open_duration < breaker.open_duration && !has_failed {
            table.fail_at(
                "max_open_duration",
                format_args!(
                    "this is below open_duration, {}; raise it, or lower `open_duration`",
                    format_duration(breaker.open_duration)
                ),
            );
            breaker.max_open_duration = breaker.open_duration;
        }
        if let Some(Window::Calls(calls)) = breaker.window {
            breaker.minimum_calls = breaker.minimum_calls.min(calls);
        }
        Some(breaker)
    }

    pub(super) fn print(&self, usage: &Usage) -> Printed {
        Printed::Table(self.lines(&Context {
            usage,
            has_window: self.window.is_some(),
            judges_trials_by_rate: self.half_open_rule == HalfOpenRule::Rate,
        }))
    }
}

/// What `breaker = {}` means.
impl Default for Breaker {
    fn default() -> Self {
        read_empty(&BREAKER, |table| Self::read(table, &Usage::default()))
    }
}

impl Read for Window {
    fn read(value: Value) -> Option<Self> {
        let table = value.table()?;
        table.at_most_one(&["calls", "duration"]);
        if table.has("duration") {
            return table.get("duration").map(Self::Duration);
        }
        table.require("calls", || {
            "the window has no size; write { calls = 100 } or { duration = \"60s\" }".into()
        });
        WindowSize::read_keys(table, &())?.calls.map(Self::Calls)
    }
}

prints! {
    Window => |window| {
        let (calls, duration) = match *window {
            Window::Calls(calls) => (Some(calls), None),
            Window::Duration(duration) => (None, Some(duration)),
        };
        WindowSize { calls, duration }.lines(&()).inline()
    };
}
