//! Guarantees 3 and 5: a call to a method that works fails only if no client could have saved it.
//!
//! Other methods' refusals are no trouble of this call's, so nothing here excuses a failure by them.

use tonic_reauth::TokenErrorKind;

use super::{Call, Findings, Judge, MINUTE, PATIENCE};
use crate::plan::{Action, Grants, Kind, LAST_CALLS, Method, Source, Trouble, Verb, Wording};
use crate::record::{At, Occasion, Verdict};
use crate::server::HINT;

/// How long a token that the client has must work, for a waiting call to come round to it.
const NOTICE: u64 = 800;
/// How long it takes to tell a dead token from a late one, and to use its replacement.
const REPLACE: u64 = 2000;
const STEP: usize = 50;

impl Judge<'_> {
    /// Says how the call ended.
    pub(super) fn patience(&self, call: &Call<'_>, findings: &mut Findings) -> &'static str {
        let rule = match self.cause(call) {
            Ok(ending) => return ending,
            Err(rule) => rule,
        };
        findings.blame(rule, call);
        "LOST with no cause"
    }

    fn cause(&self, call: &Call<'_>) -> Result<&'static str, &'static str> {
        let unmarked_upload = call.plan.kind.is_upload() && !self.plan.uploads_are_safe;
        let at_expiry = call.attempts.last().is_some_and(|last| {
            self.record.tokens[last.token].expires <= last.at.time + 2 * self.plan.server_takes
        });
        let was_cut_off = self.plan.wording == Wording::Reset
            && matches!(call.plan.kind, Kind::Http(verb) if verb != Verb::Get)
            && call.error().is_some_and(|own| !own.metadata().contains_key(HINT));
        let not_replayable = match call.last_verdict() {
            Some(Verdict::Rejected) => {
                call.plan.no_replay
                    || unmarked_upload && (self.plan.headers_first || at_expiry)
                    || was_cut_off && !self.plan.is_safe_to_repeat(call.plan.kind)
            }
            Some(Verdict::Unsent) => call.plan.no_replay,
            _ => false,
        };
        Ok(match call.last_verdict() {
            _ if call.error().is_none() => "done, or still streaming",
            _ if !self.can_work(call) => "failed: the method refuses every token",
            _ if self.lost_its_login(call) => "failed: the login ended",
            _ if self.had_its_prompt_refused(call) => "failed: its login was refused",
            _ if call.plan.kind.reconnects() => return Err("3: a stream ended"),
            Some(Verdict::BrokeOff | Verdict::Cut) if !self.outlives_a_break(call) => {
                "failed: the server had acted"
            }
            _ if not_replayable
                && call.method == Method::Works
                && self.passed_over_the_old_token(call) =>
            {
                return Err("3 and 5: the old token was serving, and a call did not get it");
            }
            _ if not_replayable => "failed: it could not be replayed",
            // A wrong address looks the same, and the manual says that it fails at once.
            Some(Verdict::Unsent) if self.no_server_had_answered(call) => {
                "failed: no server had ever answered"
            }
            _ if call.began.time < LAST_CALLS && self.met_lasting_trouble(call) => {
                "failed: the trouble had outlasted a patience already"
            }
            _ if self.had_a_token_that_worked(call) => {
                return Err("3 and 5: a call failed, though a token that the client had worked");
            }
            _ if !self.could_have_got_a_token(call) => "failed: the trouble outlasted it",
            _ if self.would_have_broken_thrift(call) => {
                "failed: thrift allowed it no further token"
            }
            _ => return Err("3 and 5: a call failed, though a new token would have worked"),
        })
    }

    /// Guarantee 4 allows it no second prompt, without the claims that its own rejection had asked for.
    fn had_its_prompt_refused(&self, call: &Call<'_>) -> bool {
        (self.plan.wording, self.plan.grants) == (Wording::Claims, Grants::None)
            && call.error_kind() == Some(TokenErrorKind::Refused)
            && (self.plan.source == Source::PersonEachTime
                || self.record.refusals.iter().any(|&at| at < call.ended()))
            && self.prompts().any(|(opened, done)| opened < call.ended() && call.began.time <= done)
    }

    fn outlives_a_break(&self, call: &Call<'_>) -> bool {
        self.plan.is_safe_to_repeat(call.plan.kind) && !call.plan.no_replay
    }

    /// Whether a call that is sent again after a broken connection meets no further one between the two times.
    fn stays_connected(&self, call: &Call<'_>, from: u64, to: u64) -> bool {
        !self.outlives_a_break(call) || self.is_calm(from, to, &[Trouble::BreaksOff])
    }

    fn no_server_had_answered(&self, call: &Call<'_>) -> bool {
        let mut attempts = self.record.attempts.iter();
        !attempts.any(|own| {
            !matches!(own.verdict, Verdict::Unsent | Verdict::BrokeOff)
                && self.shares_transport(call, own.call)
                && own.at.time + self.plan.server_takes < call.ended().time
        })
    }

    /// The end of the time that the call is sure to have.
    fn limit(&self, call: &Call<'_>) -> u64 {
        call.deadline().min(call.began.time + PATIENCE)
    }

    /// Whether none of `troubles` comes between the two times, and no person has to log in.
    fn is_calm(&self, from: u64, to: u64, troubles: &[Trouble]) -> bool {
        let mut spans = self.plan.spans.iter().filter(|span| troubles.contains(&span.trouble));
        !spans.any(|span| span.from <= to && from < span.to)
            && !self.prompts().any(|(opened, done)| opened.time <= to && from < done)
    }

    fn works(&self, token: usize, from: u64, to: u64) -> bool {
        let token = &self.record.tokens[token];
        token.known.iter().all(|&known| known <= from) && to < token.ends
    }

    /// The manager's newest token at `time`. Another process's counts once a call has carried it.
    fn newest(&self, time: u64) -> Option<usize> {
        (0..self.record.tokens.len()).rfind(|&index| {
            let mut sent = self.record.attempts.iter().filter(|own| own.token == index);
            sent.any(|own| own.at.time <= time)
        })
    }

    /// The token that last served a method that works, if calls may still go back to it at `to`.
    fn serving(&self, before: At, to: u64) -> Option<usize> {
        let mut attempts = self.record.attempts.iter().filter(|own| own.at < before);
        let served = attempts.rfind(|own| {
            self.worked(own) && own.at.time + self.plan.server_takes + 100 < before.time
        })?;
        let is_feed = self.plan.calls[served.call].kind.reconnects();
        (!is_feed && self.is_of_the_login(served.token, to)).then_some(served.token)
    }

    /// Whether nothing up to `time` has begun another login, or may have.
    fn is_of_the_login(&self, token: usize, time: u64) -> bool {
        let own = &self.record.tokens[token];
        let mut later = self.record.tokens[token..].iter().filter(|next| next.issued.time <= time);
        let mut changes = self.record.changes.iter().chain(&self.record.logouts);
        // A refresh that was under way at a change may have used the old credentials or the new.
        let since =
            own.issued.time.saturating_sub(self.plan.source_takes.max(self.plan.person_takes));
        let mut actions = self.plan.actions.iter().filter(|(at, _)| (since..=time).contains(at));
        later.all(|next| next.login == own.login)
            && !actions.any(|(_, action)| *action == Action::LogoutElsewhere)
            && !changes.any(|at| (since..=time).contains(&at.time))
    }

    /// For a call with one attempt: it carried a token that had only ever been rejected, while an older
    /// one was serving the methods that work.
    fn passed_over_the_old_token(&self, call: &Call<'_>) -> bool {
        let [sent] = call.attempts[..] else { return false };
        let answered = |at: At| at.time + self.plan.server_takes < sent.at.time;
        let mut same = self.record.attempts.iter().filter(|own| own.token == sent.token);
        let mut of_working = self.record.attempts.iter().filter(|own| {
            own.at < sent.at
                && match self.calls[own.call].method {
                    Method::Works => true,
                    // These too reject only a token that is not valid.
                    Method::GreetsAndRefuses | Method::LacksScope => own.verdict == Verdict::Rejected,
                    Method::Refuses | Method::WantsClaims => false,
                }
                && own.verdict != Verdict::Unsent
                // To an HTTP upload, a broken connection looks the same as a rejection.
                && (own.verdict != Verdict::BrokeOff || self.plan.calls[own.call].kind.is_http())
        });
        same.clone().any(|own| answered(own.at) && own.verdict == Verdict::Rejected)
            && !same.any(|own| own.at < sent.at && !matches!(own.verdict, Verdict::Rejected))
            && self.serving(sent.at, sent.at.time).is_some_and(|old| {
                self.works(old, sent.at.time, sent.at.time)
                    && of_working.rfind(|own| own.token == old).is_some_and(|own| self.worked(own))
                    && self.is_calm(
                        sent.at.time,
                        sent.at.time,
                        &[Trouble::RejectsAll, Trouble::NoConnection],
                    )
            })
    }

    /// Whether calls had met trouble for a whole patience, with no success since, when this one met it.
    fn met_lasting_trouble(&self, call: &Call<'_>) -> bool {
        let now = call.attempts.first().map_or(call.began, |first| first.at).time
            + self.plan.server_takes;
        [Some(call.plan.method), None].into_iter().any(|method| {
            let concerns = |own: usize| method.is_none_or(|method| method == own);
            let mut attempts =
                self.record.attempts.iter().filter(|own| concerns(self.method_of(own)));
            let success = attempts.rfind(|own| {
                let is_feed = self.plan.calls[own.call].kind.reconnects();
                let seen =
                    own.at.time + 2 * self.plan.server_takes + if is_feed { 2000 } else { 5 };
                self.worked(own) && self.shares_transport(call, own.call) && seen < call.began.time
            });
            let success = success.map_or(0, |own| own.at.time);
            let outage = [Trouble::SourceIsDown, Trouble::StoreIsDown, Trouble::NoConnection];
            let is_shared = method.is_some() || !self.is_calm(success, now, &outage);
            is_shared
                && self.calls.iter().any(|other| {
                    let failed = other.error().is_some() || other.ended().time >= call.began.time;
                    concerns(other.plan.method)
                        && self.shares_transport(call, other.index)
                        && failed
                        && other.began.time + PATIENCE <= now
                        && other.ended().time > success
                })
        })
    }

    fn had_a_token_that_worked(&self, call: &Call<'_>) -> bool {
        let needs = NOTICE + 2 * self.plan.source_takes;
        let starts = (call.began.time..self.limit(call).saturating_sub(needs)).step_by(STEP);
        starts.into_iter().any(|from| {
            let to = from + needs;
            let fetched = (0..self.record.tokens.len()).filter(|&index| {
                let token = &self.record.tokens[index];
                token.occasion == Occasion::Rejection && call.began < token.issued
            });
            let tokens = fetched.chain(self.newest(from)).chain(self.serving(call.began, to));
            let mut tokens = tokens
                .filter(|&own| call.method == Method::Works || self.record.tokens[own].has_claims);
            self.is_calm(from, to, &[Trouble::RejectsAll, Trouble::NoConnection])
                && self.stays_connected(call, from, to)
                && tokens
                    .any(|token| self.works(token, from, to) && self.is_of_the_login(token, to))
        })
    }

    fn could_have_got_a_token(&self, call: &Call<'_>) -> bool {
        use Trouble::*;
        let troubles =
            [RejectsAll, NoConnection, SourceIsDown, StoreIsDown, RevokedAtIssue, KeyIsLate];
        let lags = self.plan.spans.iter().filter_map(|span| match span.trouble {
            Lag(lags) if span.from <= self.limit(call) && call.began.time < span.to => {
                lags.into_iter().max()
            }
            _ => None,
        });
        let lag = lags.max();
        let needs = REPLACE + 2 * self.plan.source_takes + lag.map_or(0, |lag| lag + NOTICE);
        // After the login that this forces, no call may go back to a token that the servers are learning of.
        let revoked = self.plan.actions.iter().filter(|own| own.1 == Action::RevokeRefreshTokens);
        let revoked = revoked.filter(|_| lag.is_some()).map(|own| own.0);
        let starts = (call.began.time..self.limit(call).saturating_sub(needs)).step_by(STEP);
        starts.into_iter().any(|from| {
            let mut endings =
                self.record.tokens.iter().map(|token| token.ends).chain(revoked.clone());
            self.is_calm(from, from + needs, &troubles)
                && self.stays_connected(call, from, from + needs)
                && !endings.any(|at| from < at && at <= from + needs)
        })
    }

    fn saved_a_call(&self, token: usize) -> bool {
        let mut pairs = self.calls.iter().flat_map(|call| call.attempts.windows(2));
        pairs.any(|pair| {
            pair[0].verdict == Verdict::Rejected && pair[1].token == token && self.worked(&pair[1])
        })
    }

    /// Guarantee 4 comes before 3. The whole budget is for the first refresh of a method that has worked.
    /// Other calls must leave some of it for that.
    fn would_have_broken_thrift(&self, call: &Call<'_>) -> bool {
        let had_prompt = self.plan.source != Source::Password
            && self
                .prompts()
                .any(|(opened, done)| opened < call.ended() && call.began.time <= done);
        let mut before = self.record.attempts.iter().filter(|own| own.at < call.began);
        let has_worked =
            before.any(|own| self.method_of(own) == call.plan.method && self.worked(own));
        let one_token = call.attempts.iter().all(|own| own.token == call.attempts[0].token);
        let share = match (has_worked, one_token) {
            (true, true) => 15,
            (true, false) => 13,
            (false, _) => 9,
        };
        let wasted =
            self.bought(call.ended(), MINUTE + PATIENCE).filter(|&own| !self.saved_a_call(own));
        had_prompt || wasted.count() >= share
    }
}
