//! The rules for a feed. Each breach is a rule's name and the first case of it.

use std::collections::BTreeSet;

use super::plan::{JUDGED, Limit, Plan};
use super::server::{Record, Seen, Served};

pub(super) type Breach = (&'static str, String);

/// The longest that another call may wait, and that a stream may go without a call after a revocation.
const PROMPT: u64 = 1000;
/// The same for a token that is revoked at once, for it looks like one that the server has yet to learn of.
const PATIENCE: u64 = 5000;
const YOUNG: u64 = 2000;

/// A message may be missed this long before its gap is reported: it was on its way, the next call needed a
/// patience, and that call's first message was as slow.
const NOTICE: u64 = 15_000;

/// Also says how each stream fared.
pub(super) fn judge(plan: &Plan, record: &Record) -> (Vec<Breach>, Vec<&'static str>) {
    let looks_late = plan.logins.iter().zip(&record.tokens).any(|(login, ends)| {
        let issued = ends.iter().filter_map(|ends| ends.checked_sub(login.lifetime));
        login.revocation.is_some_and(|at| {
            login.dead.is_some() || issued.clone().any(|own| (own + 1..own + YOUNG).contains(&at))
        })
    });
    let prompt = if looks_late { PATIENCE } else { PROMPT };
    // If the streams alone fill the connection, no client can make another call.
    let mut calls = record.calls.iter().filter(|_| plan.limit != Limit::Connection(plan.streams));
    let is_slow = |took| took > prompt && !plan.is_cramped();
    let harmed = calls.find(|(began, ended, result)| result.is_err() || is_slow(ended - began));
    let mut breaches =
        Vec::from_iter(harmed.map(|own| ("feeds: others go on", format!("{own:?}"))));
    let endings = record.streams.iter().enumerate().map(|(index, seen)| {
        judge_stream(plan, seen, prompt).unwrap_or_else(|(rule, case)| {
            if breaches.iter().all(|own| own.0 != rule) {
                breaches.push((rule, format!("stream {index}: {case}; gaps at {:?}", seen.gaps)));
            }
            "feeds: BROKE a rule"
        })
    });
    let endings = endings.collect();
    (breaches, endings)
}

fn none(rule: &'static str, case: Option<impl std::fmt::Debug>) -> Result<(), Breach> {
    case.map_or(Ok(()), |case| Err((rule, format!("{case:?}"))))
}

fn judge_stream(plan: &Plan, seen: &Seen, prompt: u64) -> Result<&'static str, Breach> {
    none("feeds: a stream goes on", seen.ended.as_ref())?;
    let mut delivered = BTreeSet::new();
    let repeat = seen.delivered.iter().find(|(number, _)| !delivered.insert(*number));
    none("feeds: a message is delivered once", repeat)?;
    let mut arrived = seen.arrived.iter().filter(|&&(_, at)| at < JUDGED);
    let dropped = arrived.find(|(number, _)| !delivered.contains(number));
    none("feeds: what has arrived is delivered", dropped)?;

    let revocations = Vec::from_iter(plan.logins.iter().filter_map(|own| own.revocation));
    let reopens =
        |&&at: &&u64| seen.calls.iter().any(|own| (at..=at + prompt).contains(&own.opened));
    none("feeds: a stream reopens after a revocation", revocations.iter().find(|at| !reopens(at)))?;

    let first = seen.calls[0].opened + seen.calls[0].replica.subscribes_after;
    let lost = (first / plan.tick + 1..JUDGED / plan.tick).filter(|own| !delivered.contains(own));
    let lost = Vec::from_iter(lost.map(|own| own * plan.tick));
    // A server that sends no headers shows the next call only with its first message.
    let near = |at: u64| at.saturating_sub(PROMPT)..at + NOTICE + plan.tick;
    let is_reported = |at| seen.gaps.iter().any(|gap| near(at).contains(gap));
    let unreported = Vec::from_iter(lost.iter().copied().filter(|&at| !is_reported(at)));
    none("feeds: a loss is reported", unreported.iter().find(|&&at| was_in_time(plan, seen, at)))?;

    let has_room = matches!(plan.limit, Limit::None | Limit::Connection(_)) && !plan.is_cramped();
    let is_prompt = plan.replicas.iter().all(|own| own.longest_delay() <= PROMPT / 2);
    // If only one replica sends headers, a call to the other looks like one that the server has not taken.
    let [lazy, other] = plan.replicas.map(|own| own.lazy);
    if has_room && is_prompt && lazy == other && revocations.is_empty() {
        none("feeds: an expiry costs no message", lost.first())?;
        // Without headers, a stream cannot always know that.
        none("feeds: an expiry costs no gap", seen.gaps.first().filter(|_| !lazy))?;
    }
    Ok(match (unreported.is_empty(), seen.gaps.is_empty()) {
        (false, _) => "feeds: lost a message that the server sent later than a hand-over waits",
        (true, false) => "feeds: lost nothing, except in a reported gap",
        (true, true) => "feeds: lost nothing",
    })
}

/// Whether the message that was published `at` that time would have come within the wait that `hand_over`
/// promises: 5 seconds, or half of what the old token had left, shared between the rounds of hand-overs.
fn was_in_time(plan: &Plan, seen: &Seen, at: u64) -> bool {
    // Each call that opened before the message was due may be the one that the stream switched to.
    let (before, after): (Vec<Served>, Vec<Served>) =
        seen.calls.iter().partition(|own| own.opened + own.replica.subscribes_after < at);
    before.iter().filter(|old| old.ends > at).all(|old| {
        let due = at + old.replica.longest_delay();
        after.iter().filter(|new| new.opened <= due).all(|new| {
            let share = old.ends.saturating_sub(new.opened) / 2 / plan.streams.div_ceil(4) as u64;
            due < new.opened + share.min(5000)
        })
    })
}
