//! One call's recovery, from its first trouble until a token is accepted.
//!
//! It goes in rounds, with a pause between them. In each round the call sends each token once, the likeliest
//! first. It asks for a new one at once if the newest seems revoked, and otherwise when the servers have had
//! their time to learn of it.

use std::time::Duration;

use tokio::time::Instant;

use super::budget::Claim;
use super::events::{Answer, Cause, Demand, Event, Facts, Limits, Rejection, Step, Urgency};
use super::numbers::{ASKS, LAST_ATTEMPT, OUTAGE, PAUSES, REMEMBERED, TOKENS, YOUTH};
use super::trouble::{Streak, Trouble};
use crate::token::{Snapshot, Standing, Token};

#[derive(Debug)]
pub(crate) struct Machine {
    limits: Limits,
    deadline: Option<Instant>,
    /// The troubles that had outlasted a patience before this call met one. It does not wait for those.
    hopeless: Vec<Trouble>,
    /// The start of the patience. It moves on by the time that does not count.
    since: Instant,
    last_step: Instant,
    round: u32,
    /// The last rejection of each token.
    tried: Vec<Tried>,
    rejections: u32,
    last_rejection: Rejection,
    /// Whether an attempt has been sent again because it never left.
    resent: bool,
    /// Whether the newest token is to be replaced.
    given_up_on_newest: bool,
    /// How many more times it may ask in this round, and from when on.
    asks: u32,
    ask_after: Duration,
    answer: Option<Answer>,
    /// Whether it has been given a token that was issued for it, and one that was not. A second of those
    /// counts as issued, or a provider that never says so would be asked without end.
    issued: bool,
    adopted: bool,
}

#[derive(Debug)]
struct Tried {
    token: Token,
    round: u32,
    had_worked: bool,
}

impl Machine {
    pub(crate) fn new(
        limits: Limits,
        deadline: Option<Instant>,
        hopeless: Vec<Trouble>,
        now: Instant,
    ) -> Self {
        Self {
            limits,
            deadline,
            hopeless,
            since: now,
            last_step: now,
            round: 0,
            tried: Vec::new(),
            rejections: 0,
            last_rejection: Rejection::default(),
            resent: false,
            given_up_on_newest: false,
            asks: ASKS,
            ask_after: Duration::ZERO,
            answer: None,
            issued: false,
            adopted: false,
        }
    }

    pub(crate) fn rejections(&self) -> u32 {
        self.rejections
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.deadline
    }

    pub(crate) fn last_step(&self) -> Instant {
        self.last_step
    }

    pub(crate) fn on(&mut self, event: Event, facts: &Facts) -> Step {
        let took =
            facts.now.saturating_duration_since(std::mem::replace(&mut self.last_step, facts.now));
        match event {
            Event::Rejected { token, had_worked, how } => {
                // The patience starts with the first trouble. After that, an attempt uses only a part of it
                // if the server may have been at work on the call until its token ended.
                if (self.rejections, self.round) == (0, 0) {
                    self.since = facts.now;
                } else if had_worked || took >= self.limits.patience {
                    self.since += took.saturating_sub(self.limits.patience / TOKENS);
                }
                self.tried.retain(|own| own.token != token);
                self.tried.drain(..self.tried.len().saturating_sub(REMEMBERED));
                self.tried.push(Tried { token: token.clone(), round: self.round, had_worked });
                let is_challenge = how.claims.is_some();
                // A plain rejection, such as that of an older token, takes no challenge back.
                let claims = how.claims.or(self.last_rejection.claims.take());
                self.last_rejection = Rejection { claims, ..how };
                self.rejections = self.rejections.saturating_add(1);
                // Where replicas disagree about a young token, they would about the next one too.
                let is_late =
                    |own: &Snapshot| own.disputed && own.age.is_some_and(|age| age < YOUTH);
                let newest = facts.tokens.first().filter(|own| own.token == token);
                self.given_up_on_newest |= newest.is_some_and(|own| !is_late(own))
                    && had_worked
                    && !self.is_suspect(facts);
                // No wait gives a token claims that nobody has asked for. To ask may need a login of its own.
                if is_challenge && newest.is_some_and(|own| own.no_claims_tried) {
                    (self.given_up_on_newest, self.issued) = (true, false);
                }
            }
            Event::Unsent | Event::Blamed { .. } if !self.is_patient(Trouble::Unsent) => {
                return Step::GiveUp;
            }
            // All calls on the connection get this. Sent again together, all would meet the culprit again.
            // So they spread out, and those that may be too large come last.
            Event::Blamed { is_large } => {
                let place = 0.4 * facts.chance + if is_large { 0.6 } else { 0.0 };
                let left = self.allowance().saturating_sub(self.elapsed());
                return Step::Wait(PAUSES.max.min(left).mul_f64(place));
            }
            Event::Unsent if std::mem::replace(&mut self.resent, true) => return self.pause(facts),
            Event::Answered(answer) => self.note_answer(answer, took),
            Event::Unanswered => return Step::GiveUp,
            Event::Unsent | Event::TimePassed => {}
        }
        self.choose(facts)
            .unwrap_or_else(|| if self.has_hope(facts) { self.pause(facts) } else { Step::GiveUp })
    }

    pub(crate) fn cause(&self, facts: &Facts) -> Cause {
        let again = self.answer == Some(Answer::NotYet) || self.is_suspect(facts);
        Cause { again, no_other: self.answer == Some(Answer::NoOther) }
    }

    fn note_answer(&mut self, answer: Answer, took: Duration) {
        self.answer = Some(answer);
        let wait = match answer {
            Answer::Issued | Answer::Adopted => {
                // A login can take minutes, and the patience is for what follows it.
                if !self.issued {
                    self.since += took;
                }
                self.issued |= (answer == Answer::Issued || self.adopted) && self.rejections > 0;
                self.adopted |= answer == Answer::Adopted && self.rejections > 0;
                self.given_up_on_newest = false;
                // A call that does not pause gets one new token, or as many as its retries allow.
                if !self.is_patient(Trouble::Rejection) {
                    self.asks = u32::from(!self.issued || self.limits.max_retries.is_some());
                }
                return;
            }
            Answer::NoOther => YOUTH,
            Answer::NotYet => Duration::ZERO,
            Answer::Outage { wait } => wait,
        };
        (self.asks, self.ask_after) = (0, self.elapsed().saturating_add(wait));
    }

    /// What is left to do in this round.
    fn choose(&mut self, facts: &Facts) -> Option<Step> {
        if self.retries_left() == 0 {
            return Some(Step::GiveUp);
        }
        let is_usable = |own: &Snapshot| own.standing.is_usable() && !facts.route.shuns(own);
        let was_given = matches!(self.answer, Some(Answer::Issued | Answer::Adopted));
        let may_go_back = self.rejections <= 1 && !self.limits.patience.is_zero();
        let due = facts.tokens.iter().enumerate().filter(|&(index, own)| {
            match self.tried.iter().find(|tried| tried.token == own.token) {
                None if index == 0 => is_usable(own) || was_given || self.may_repeat(),
                None if self.may_repeat() => true,
                None => may_go_back && is_usable(own) && own.standing.has_worked(),
                // An old token that was revoked comes back only if the server was at fault.
                Some(tried) if index > 0 && tried.had_worked && self.elapsed() < PAUSES.max => {
                    false
                }
                Some(tried) => tried.round < self.round && self.may_repeat(),
            }
        });
        let may_have_claims =
            |own: &Snapshot| self.last_rejection.claims.is_some() && !own.no_claims_tried;
        let best = due.min_by_key(|&(_, own)| (!is_usable(own), !may_have_claims(own)));
        let best_is_good =
            best.is_some_and(|(index, own)| (index == 0 || may_have_claims(own)) && is_usable(own));
        let is_stale = |own: &Snapshot| {
            own.standing == Standing::Expired || own.age.is_none_or(|age| age >= self.grace(facts))
        };
        self.given_up_on_newest |= best.is_none() && facts.tokens.first().is_none_or(is_stale);
        let may_ask = self.asks > 0 && self.elapsed() >= self.ask_after;
        if self.given_up_on_newest && may_ask && !best_is_good {
            self.asks -= 1;
            // The first new token is awaited however long it takes, for it may need a login.
            let limited = self.issued && self.limits.max_retries.is_none();
            let limit = limited.then(|| self.last_moment().saturating_sub(self.elapsed()));
            return Some(Step::Ask { demand: self.demand(facts), limit });
        }
        best.map(|(_, own)| Step::Send(own.token.clone()))
    }

    /// The age at which a newest token that is still rejected is replaced.
    fn grace(&self, facts: &Facts) -> Duration {
        let suspect = self.is_suspect(facts);
        let can_wait = self.may_repeat()
            || (self.last_rejection.is_final && (suspect || facts.tokens.len() > 1));
        let youth = if can_wait { YOUTH.min(self.allowance() / TOKENS) } else { Duration::ZERO };
        // The longer new tokens have not helped the route, the more rarely a call that does not wait gets one.
        let paced =
            suspect && !self.is_patient(Trouble::Rejection) && !self.limits.patience.is_zero();
        let refused_for = facts.route.streak.map_or(Duration::ZERO, Streak::length);
        if paced { youth.max(OUTAGE.max.min(refused_for / 3)) } else { youth }
    }

    fn demand(&self, facts: &Facts) -> Demand {
        let (suspect, has_worked) = (self.is_suspect(facts), facts.route.has_worked);
        let hopeless = self.hopeless.contains(&Trouble::Rejection);
        let silent = facts
            .tokens
            .first()
            .filter(|own| own.doubted.is_some_and(|at| at + PAUSES.max <= facts.now));
        let claim = match has_worked {
            _ if self.last_rejection.cut => Claim::Cut,
            _ if suspect && (!has_worked || hopeless && silent.is_none()) => Claim::Unlikely,
            true if silent.is_some_and(|own| !suspect || own.standing.has_worked()) => {
                Claim::Stopped
            }
            true => Claim::Working,
            false => Claim::New,
        };
        let urgency = match self.is_patient(Trouble::Rejection) && self.is_patient(Trouble::Outage)
        {
            _ if self.last_rejection.is_final => Urgency::NextCall,
            true => Urgency::Patient,
            false => Urgency::Normal,
        };
        Demand {
            urgency,
            claim,
            others_go_on: suspect,
            challenge: self.last_rejection.claims.clone(),
        }
    }

    /// Whether another round could end otherwise than this one.
    fn has_hope(&self, facts: &Facts) -> bool {
        // A token that was never seen to be issued is most likely old, and so not merely unknown.
        let may_be_late = |own: &Snapshot| {
            own.age.is_some() && matches!(own.standing, Standing::Untried | Standing::Unknown)
        };
        let late = self.may_repeat() && facts.tokens.iter().any(may_be_late);
        match self.answer {
            Some(Answer::Outage { .. }) => {
                self.is_patient(Trouble::Outage) && (late || self.ask_after < self.allowance())
            }
            Some(Answer::NoOther) => late,
            _ => self.is_patient(Trouble::Rejection),
        }
    }

    /// Ends the round. The last pause is cut short, so that the last round starts as the time ends.
    fn pause(&mut self, facts: &Facts) -> Step {
        (self.round, self.asks) = (self.round.saturating_add(1), ASKS);
        let left = self.allowance().saturating_sub(self.elapsed());
        if left.is_zero() {
            Step::GiveUp
        } else {
            Step::Wait(PAUSES.delay_with(self.round, facts.chance).min(left))
        }
    }

    /// Whether the route is known to reject more tokens than one.
    fn is_suspect(&self, facts: &Facts) -> bool {
        self.tried.len().max(facts.route.refused.len()) > 1
    }

    /// Whether a token that has been rejected may be sent again. The last retry is kept for a new one.
    fn may_repeat(&self) -> bool {
        self.is_patient(Trouble::Rejection) && self.retries_left() > 1
    }

    fn retries_left(&self) -> u32 {
        let default = if self.has_time() { u32::MAX } else { 1 };
        let allowed =
            self.limits.max_retries.filter(|_| !self.last_rejection.is_final).unwrap_or(default);
        allowed.saturating_add(1 + u32::from(self.adopted)).saturating_sub(self.rejections)
    }

    fn is_patient(&self, trouble: Trouble) -> bool {
        self.has_time() && !self.hopeless.contains(&trouble)
    }

    fn has_time(&self) -> bool {
        let has_patience = !self.limits.patience.is_zero() && !self.last_rejection.is_final;
        has_patience && self.elapsed() < self.last_moment()
    }

    fn elapsed(&self) -> Duration {
        self.last_step.saturating_duration_since(self.since)
    }

    /// How much may have elapsed when a round starts.
    fn allowance(&self) -> Duration {
        let until =
            |at: Instant| at.saturating_duration_since(self.since).saturating_sub(LAST_ATTEMPT);
        self.deadline.map_or(Duration::MAX, until).min(self.limits.patience)
    }

    /// How much may have elapsed when the last round ends.
    fn last_moment(&self) -> Duration {
        self.limits.patience.saturating_add(PAUSES.max)
    }
}

#[cfg(test)]
mod tests;
