//! Keeps old tokens beside their successor, for as long as servers may not know that one.

use std::iter::once;
use std::mem::take;
use std::time::SystemTime;

use tokio::time::Instant;

use crate::recovery::{ReplicaLag, worth_keeping};
use crate::token::{Standing, Token, Verdict};

#[derive(Default)]
pub(super) struct Succession {
    replica_lag: ReplicaLag,
    /// The next token may be someone else's, so no call may go back from it.
    login_changed: bool,
}

/// The token that is being replaced.
#[derive(Clone, Copy)]
pub(super) enum Old<'a> {
    Serving(&'a Token),
    Rejected(&'a Token),
}

impl Succession {
    pub(super) fn note_login_changed(&mut self) {
        self.login_changed = true;
    }

    /// Ends all use of `token` and of those before it.
    pub(super) fn retire(&mut self, token: &Token) {
        self.login_changed = true;
        token.origin(|origin| (origin.superseded, origin.older) = (true, Vec::new()));
    }

    /// Gives `new`, which was `issued` then, its place after `old`.
    pub(super) fn link(
        &mut self,
        old: Option<Old<'_>>,
        new: &Token,
        mut issued: Option<Instant>,
        (now, wall): (Instant, SystemTime),
    ) {
        let mut earlier = Vec::new();
        if let Some(old @ (Old::Serving(token) | Old::Rejected(token))) = old {
            // A source may give the same text again, which is no younger for that.
            let same = token == new;
            let (older, old_issued) = token.origin(|origin| {
                origin.superseded = !same;
                (take(&mut origin.older), origin.issued)
            });
            if same {
                issued = old_issued;
            } else if let Some(age) = old_issued.map(|at| now.saturating_duration_since(at)) {
                self.replica_lag.observe(token.standing(), token.has(Verdict::AcceptedLate), age);
            }
            let standing = match (old, token.standing_at(wall)) {
                (Old::Rejected(_), standing) if standing.is_usable() => Standing::Rejected,
                (_, standing) => standing,
            };
            // Once a token has been accepted, those before it are of no more use.
            let older = older.into_iter().filter(|_| !token.was_accepted());
            let older = older
                .map(|own| (own.standing_at(wall), own))
                .map(|(standing, own)| (own, standing));
            earlier
                .extend(once((token.clone(), standing)).chain(older).filter(|(own, _)| own != new));
        }
        let older = if take(&mut self.login_changed) { Vec::new() } else { worth_keeping(earlier) };
        let replicas_lag = self.replica_lag.is_seen();
        new.origin(|origin| {
            (origin.issued, origin.older, origin.replicas_lag) = (issued, older, replicas_lag)
        });
    }
}
