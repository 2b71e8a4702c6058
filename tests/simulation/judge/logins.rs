//! Guarantee 1: a call belongs to the login in which it began.

use tonic_reauth::TokenErrorKind;

use super::{Call, Findings, Judge};
use crate::plan::Action;
use crate::record::{At, Attempt, Occasion};

impl Judge<'_> {
    pub(super) fn one_login(&self, findings: &mut Findings) {
        let token = |attempt: &Attempt| &self.record.tokens[attempt.token];
        let mut last = 0;
        for attempt in &self.record.attempts {
            let call = &self.calls[attempt.call];
            let mut add = |rule| findings.add(rule, Some(call), attempt.at, format!("{attempt:?}"));
            if self.logout_during(call).is_some_and(|logout| logout < attempt.at) {
                add(match call.plan.kind.reconnects() {
                    true => "1: a stream went on after a logout",
                    false => "1: a call was sent again after a logout",
                });
            } else if self.plan.jwts && token(attempt).user != token(&call.attempts[0]).user {
                add("1: a call or stream went on as another subject");
            }
            // A login of another process takes effect when the manager finds it in the store.
            let (login, mut earlier) = (
                token(attempt).login,
                self.record.attempts.iter().take_while(|own| own.at < attempt.at),
            );
            let adopted = self.record.tokens[login].occasion == Occasion::Elsewhere;
            if login != last
                && (earlier.any(|own| token(own).login == login) || (login < last && !adopted))
            {
                add("1: a call went back to a token of an earlier login");
            }
            last = login;
        }

        for &login in &self.record.logins {
            let Some(&logout) = self.record.logouts.iter().rfind(|&&at| at < login) else {
                continue;
            };
            let began = self.calls.iter().map(|call| call.began);
            let mut causes = began.chain(self.record.manual_refreshes.iter().copied());
            if !causes.any(|at| logout < at && at < login) {
                findings.add(
                    "1: a login began for a call of one that had ended",
                    None,
                    login,
                    "".into(),
                );
            }
        }
    }

    fn logout_during(&self, call: &Call<'_>) -> Option<At> {
        self.record.logouts.iter().copied().find(|&at| call.began < at && at < call.ended())
    }

    /// Whether the call says that its login has ended, and the record shows how it may have.
    pub(super) fn lost_its_login(&self, call: &Call<'_>) -> bool {
        let before_end = |action| {
            self.plan.actions.iter().any(|&(at, own)| own == action && at <= call.ended().time)
        };
        let mut users = self.record.tokens.iter().filter(|token| token.issued < call.ended());
        let first = users.next().map(|token| token.user);
        let other_subject = self.plan.jwts && users.any(|token| Some(token.user) != first);
        call.error_kind() == Some(TokenErrorKind::LoggedOut)
            && (self.logout_during(call).is_some()
                || before_end(Action::LogoutElsewhere)
                || other_subject)
    }
}
