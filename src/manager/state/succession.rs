//! Keeps old tokens beside their successor, for as long as servers may not know that one.

use std::iter::once;
use std::mem::take;
use std::time::SystemTime;

use tokio::time::Instant;

use crate::recovery::{ReplicaLag, worth_keeping};
use crate::token::{Standing, Token, Verdict};

#[derive(Default)]
pub(crate) struct Succession {
    replica_lag: ReplicaLag,
    /// How many of the next tokens may be someone else's than the one before. No call goes back from those.
    unlinked: u8,
}

/// The token that is being replaced.
#[derive(Clone, Copy)]
pub(crate) enum Old<'a> {
    Serving(&'a Token),
    Rejected(&'a Token),
}

impl Succession {
    /// `under_way` is the number of refreshes that began before the change, and may yet bring a token.
    pub(crate) fn note_login_changed(&mut self, under_way: u8) {
        self.unlinked = self.unlinked.max(1 + under_way);
    }

    /// Ends all use of `token` and of those before it.
    pub(crate) fn retire(&mut self, token: &Token) {
        self.note_login_changed(0);
        token.origin(|origin| (origin.superseded, origin.older) = (true, Vec::new()));
    }

    /// Gives `new`, which was `issued` then, its place after `old`.
    pub(crate) fn link(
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
            // Once a token has been accepted, those before it will not become known any more. One that
            // worked stays, for this token may have been accepted only where nobody checks it.
            let older = older.into_iter().filter_map(|own| {
                let standing = own.standing_at(wall);
                (standing == Standing::Accepted || !token.was_accepted()).then_some((own, standing))
            });
            earlier
                .extend(once((token.clone(), standing)).chain(older).filter(|(own, _)| own != new));
        }
        let older = if self.unlinked > 0 { Vec::new() } else { worth_keeping(earlier) };
        self.unlinked = self.unlinked.saturating_sub(1);
        let replicas_lag = self.replica_lag.is_seen();
        new.origin(|origin| {
            (origin.issued, origin.older, origin.replicas_lag) = (issued, older, replicas_lag)
        });
    }
}
