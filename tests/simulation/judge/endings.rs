//! Guarantees 2, 6 and 7, and the second half of 5: how a call ends, and when.

use tonic::Code;
use tonic_reauth::TokenErrorKind;

use super::{Call, Findings, Judge, PATIENCE};
use crate::plan::{END, Grants, Kind, Method, Trouble, Wording};
use crate::record::Verdict;
use crate::server::{HINT, TICK};

impl Judge<'_> {
    pub(super) fn at_most_once(&self, call: &Call<'_>, findings: &mut Findings) {
        let Some((_, earlier)) = call.attempts.split_last() else { return };
        let may_repeat = |verdict| {
            let is_safe =
                verdict == Verdict::BrokeOff && self.plan.is_safe_to_repeat(call.plan.kind);
            (is_safe || matches!(verdict, Verdict::Unsent | Verdict::Rejected))
                && !call.plan.no_replay
        };
        if !call.plan.kind.reconnects() && !earlier.iter().all(|own| may_repeat(own.verdict)) {
            findings.blame("2: a call was sent again after the server may have acted", call);
        }
    }

    pub(super) fn takes_no_for_an_answer(&self, call: &Call<'_>, findings: &mut Findings) {
        let denied = call.attempts.iter().find(|own| own.verdict == Verdict::Denied);
        if denied.is_some_and(|own| own.at.time + self.plan.server_takes + 5 < call.ended().time) {
            findings.blame("a call went on after the server had said that no token helps", call);
        }
    }

    pub(super) fn no_silent_loss(&self, call: &Call<'_>, findings: &mut Findings) {
        let messages = &call.seen.messages;
        if call.plan.kind.reconnects() && call.method == Method::Works {
            let in_order = messages.windows(2).all(|pair| {
                let [(last, gaps_then), (next, gaps)] = [pair[0], pair[1]];
                let told = call.plan.kind == Kind::HandOver && gaps > gaps_then;
                next == last + 1 || (next > last && told)
            });
            if !in_order {
                findings.blame("6: a stream lost or repeated a message in silence", call);
            }
            let last = messages.last().map_or(0, |&(number, _)| u64::from(number));
            if call.seen.ended.is_none()
                && (last + 1) * TICK < END - 2 * self.plan.person_takes - TICK
            {
                findings.blame("7: a stream never recovered", call);
            }
        }

        let Some(status) = call.error() else { return };
        let is_rejection = matches!(status.code(), Code::Unauthenticated | Code::PermissionDenied)
            && matches!(call.error_kind(), None | Some(TokenErrorKind::RejectedAgain));
        if is_rejection && !status.metadata().contains_key(HINT) {
            findings.blame("6: a rejection lost the server's metadata", call);
        }
        let rejected = call.attempts.iter().filter(|own| own.verdict == Verdict::Rejected);
        let again = rejected.clone().any(|own| own.token != call.attempts[0].token)
            && rejected.count() == call.attempts.len();
        let known = self.is_known_to_refuse(call) && call.last_verdict() == Some(Verdict::Rejected);
        // An HTTP response has no place for that.
        if is_rejection
            && !call.plan.kind.is_http()
            && (again || known)
            && call.error_kind().is_none()
        {
            findings.blame("6: an error does not say that new tokens were rejected too", call);
        }
    }

    /// Claims that the source refuses cost further requests.
    fn fetch_takes(&self) -> u64 {
        let methods = &self.plan.methods;
        let has_claims =
            self.plan.wording == Wording::Claims || methods.contains(&Method::WantsClaims);
        self.plan.source_takes * if has_claims && self.plan.grants != Grants::All { 2 } else { 1 }
    }

    pub(super) fn no_endless_wait(&self, call: &Call<'_>, findings: &mut Findings) {
        // The deadline is the server's to enforce once it serves the call.
        let answer = self.plan.server_takes + 100;
        let logins: u64 = self
            .prompts()
            .filter(|&(opened, done)| opened < call.ended() && call.began.time <= done)
            .map(|_| self.plan.person_takes)
            .sum();
        let patience = call.began.time + PATIENCE + logins + 6 * self.fetch_takes() + 8 * answer;
        if !call.plan.kind.reconnects()
            && call.ended().time > patience.min(call.deadline().saturating_add(answer))
        {
            findings.blame("7: a call waited beyond its patience or its deadline", call);
        }
    }

    pub(super) fn fails_at_once(&self, call: &Call<'_>, findings: &mut Findings) {
        let (began, ended) = (call.began.time, call.ended().time);
        let other_trouble = self.plan.spans.iter().any(|span| {
            matches!(
                span.trouble,
                Trouble::SourceIsDown | Trouble::StoreIsDown | Trouble::NoConnection
            ) && span.from <= ended
        });
        let prompt = self.prompts().any(|(opened, done)| opened.time <= ended && began <= done);
        if self.is_known_to_refuse(call)
            && !(other_trouble || prompt || call.plan.kind.reconnects())
            && ended - began > 4 * (self.plan.server_takes + self.fetch_takes())
        {
            findings.blame("5: a call waited for a method that was known to refuse", call);
        }
    }

    /// Whether the call's method has refused an earlier call for a whole patience, with several tokens.
    fn is_known_to_refuse(&self, call: &Call<'_>) -> bool {
        call.method == Method::Refuses
            && self.calls.iter().any(|earlier| {
                let mut tokens = earlier.attempts.iter().map(|own| own.token);
                let Some(first) = tokens.next() else { return false };
                earlier.plan.method == call.plan.method
                    && (earlier.plan.timeout.is_none() && !earlier.plan.kind.reconnects())
                    && earlier.ended() < call.began
                    && earlier.ended().time - earlier.began.time >= PATIENCE
                    // The wait for a person is no part of the patience.
                    && !self.prompts().any(|(opened, done)| opened < earlier.ended() && earlier.attempts[0].at.time < done)
                    && match earlier.plan.kind.is_http() {
                        true => earlier.error().is_some_and(|own| own.metadata().contains_key(HINT)),
                        false => earlier.error_kind() == Some(TokenErrorKind::RejectedAgain),
                    }
                    && tokens.any(|token| token != first)
            })
    }
}
