//! Checks guarantees 1 to 7 of `docs/recovery.md` against the record of a run.
//!
//! It knows the guarantees and the default patience, and nothing of how the library meets them.

mod endings;
mod logins;
mod patience;
mod thrift;

use std::error::Error as _;

use tonic::Status;
use tonic_reauth::{TokenError, TokenErrorKind};

use crate::plan::{self, Method, Plan};
use crate::record::{At, Attempt, Record, Seen, Verdict};

const PATIENCE: u64 = 5000;
const MINUTE: u64 = 60_000;

pub(crate) struct Breach {
    pub(crate) rule: &'static str,
    pub(crate) call: Option<usize>,
    pub(crate) at: At,
    pub(crate) detail: String,
}

/// All that is known of one call or stream.
struct Call<'a> {
    index: usize,
    plan: plan::Call,
    method: Method,
    began: At,
    seen: &'a Seen,
    attempts: Vec<Attempt>,
}

impl Call<'_> {
    fn ended(&self) -> At {
        self.seen.ended.as_ref().map_or(At { time: plan::END, order: usize::MAX }, |(at, _)| *at)
    }

    fn error(&self) -> Option<&Status> {
        self.seen.ended.as_ref()?.1.as_ref().err()
    }

    fn error_kind(&self) -> Option<TokenErrorKind> {
        Some(self.error()?.source()?.downcast_ref::<TokenError>()?.kind())
    }

    fn last_verdict(&self) -> Option<Verdict> {
        self.attempts.last().map(|attempt| attempt.verdict)
    }

    fn deadline(&self) -> u64 {
        self.plan.timeout.map_or(u64::MAX, |timeout| self.began.time + timeout)
    }
}

struct Judge<'a> {
    plan: &'a Plan,
    record: &'a Record,
    calls: Vec<Call<'a>>,
}

/// The first breach of each rule.
#[derive(Default)]
struct Findings(Vec<Breach>);

impl Findings {
    fn add(&mut self, rule: &'static str, call: Option<&Call<'_>>, at: At, detail: String) {
        if self.0.iter().all(|breach| breach.rule != rule) {
            self.0.push(Breach { rule, call: call.map(|call| call.index), at, detail });
        }
    }

    /// A breach that shows in how `call` ended.
    fn blame(&mut self, rule: &'static str, call: &Call<'_>) {
        self.add(rule, Some(call), call.ended(), format!("call {}", call.index));
    }
}

impl Judge<'_> {
    /// Whether the attempt was served by a method that works.
    fn worked(&self, attempt: &Attempt) -> bool {
        self.calls[attempt.call].method == Method::Works
            && !matches!(attempt.verdict, Verdict::Unsent | Verdict::Rejected | Verdict::BrokeOff)
    }

    /// Whether the client can get a token that the call's method takes.
    fn can_work(&self, call: &Call<'_>) -> bool {
        call.method == Method::Works
            || (call.method == Method::WantsClaims && self.plan.grants != plan::Grants::None)
    }

    /// The layer and the middleware each learn of trouble for themselves.
    fn shares_transport(&self, call: &Call<'_>, other: usize) -> bool {
        self.plan.calls[other].kind.is_http() == call.plan.kind.is_http()
    }

    fn method_of(&self, attempt: &Attempt) -> usize {
        self.plan.calls[attempt.call].method
    }

    /// When each prompt opened, and when the person was done.
    fn prompts(&self) -> impl Iterator<Item = (At, u64)> {
        let prompts =
            matches!(self.plan.source, plan::Source::Person | plan::Source::PersonEachTime);
        let logins = self.record.logins.iter().filter(move |_| prompts);
        logins.map(|&at| (at, at.time + self.plan.person_takes))
    }
}

/// Returns the breaches, and how each call ended.
pub(crate) fn judge(plan: &Plan, record: &Record) -> (Vec<Breach>, Vec<&'static str>) {
    let calls =
        plan.calls.iter().zip(&record.calls).enumerate().map(|(index, (&call, seen))| Call {
            index,
            plan: call,
            method: plan.methods[call.method],
            began: seen.began.expect("each call begins"),
            seen,
            attempts: record.attempts.iter().filter(|own| own.call == index).copied().collect(),
        });
    let (judge, mut findings) =
        (Judge { plan, record, calls: calls.collect() }, Findings::default());
    judge.one_login(&mut findings);
    judge.thrift(&mut findings);
    let mut endings = Vec::new();
    for call in &judge.calls {
        judge.at_most_once(call, &mut findings);
        judge.takes_no_for_an_answer(call, &mut findings);
        judge.no_silent_loss(call, &mut findings);
        judge.no_endless_wait(call, &mut findings);
        judge.fails_at_once(call, &mut findings);
        endings.push(judge.patience(call, &mut findings));
    }
    (findings.0, endings)
}
