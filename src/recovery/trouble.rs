//! When trouble that outlasts one call counts as hopeless.

use std::time::Duration;

use tokio::time::Instant;

use crate::token::{Snapshot, Token, Verdict};

/// What keeps a call from succeeding.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Trouble {
    /// The server rejects the call, whatever the token.
    Rejection,
    /// The provider has no token to give.
    Outage,
    /// No connection takes the call.
    Unsent,
}

/// How long calls have met one trouble, with no success between them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Streak {
    pub(crate) since: Instant,
    pub(crate) last: Instant,
}

impl Streak {
    pub(crate) fn length(self) -> Duration {
        self.last.saturating_duration_since(self.since)
    }

    pub(crate) fn is_hopeless(self, patience: Duration) -> bool {
        self.length() >= patience
    }

    /// Adds what another call has met. So calls with short deadlines use the patience up together.
    /// Trouble that nobody met for a whole patience is new, unless it was hopeless by then.
    pub(crate) fn join(self, next: Self, patience: Duration) -> Self {
        let gap = next.since.saturating_duration_since(self.last);
        if gap > patience && !self.is_hopeless(patience) {
            return next;
        }
        Self { since: self.since.min(next.since), last: self.last.max(next.last) }
    }
}

/// What all calls have learnt of one route.
#[derive(Clone, Debug, Default)]
pub(crate) struct RouteRecord {
    pub(crate) has_worked: bool,
    /// The tokens that it has rejected since its last success, latest first, and when it did.
    pub(crate) refused: Vec<Token>,
    pub(crate) streak: Option<Streak>,
}

impl RouteRecord {
    /// What its next rejection, of `token`, says. Only a route that works, and that has rejected no other
    /// token, shows that one which `had_worked` is revoked.
    pub(crate) fn verdict(&self, token: &Token, had_worked: bool) -> Verdict {
        let shows = had_worked && self.has_worked && self.refused.iter().all(|own| own == token);
        if shows { Verdict::Revoked } else { Verdict::Doubted }
    }

    /// Whether the route has rejected `token`, and nobody has accepted it since.
    pub(crate) fn shuns(&self, own: &Snapshot) -> bool {
        let since_then = own.doubted.zip(self.streak).is_some_and(|(at, route)| at <= route.last);
        since_then && self.refused.contains(&own.token)
    }

    /// Whether `older` is the better bet. If the route shuns both, they take turns.
    pub(crate) fn prefers(&self, older: &Snapshot, newest: &Token) -> bool {
        let last = self.refused.iter().find(|&own| *own == older.token || own == newest);
        !self.shuns(older) || last == Some(newest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_route_that_works_and_has_refused_no_other_token_revokes_one() {
        let [a, b] = ["a", "b"].map(|text| Token::new(text).unwrap());
        let revokes = |has_worked, refused: &[&Token], had_worked| {
            let refused = refused.iter().copied().cloned().collect();
            RouteRecord { has_worked, refused, ..RouteRecord::default() }.verdict(&a, had_worked)
                == Verdict::Revoked
        };
        assert!(revokes(true, &[], true) && revokes(true, &[&a], true));
        assert!(
            !revokes(false, &[], true) && !revokes(true, &[], false) && !revokes(true, &[&b], true)
        );
    }

    #[test]
    fn a_route_goes_back_unless_the_older_token_is_the_one_that_it_rejected_last() {
        let [old, new, other] = ["old", "new", "other"].map(|text| Token::new(text).unwrap());
        let now = Instant::now();
        let goes_back = |refused: &[&Token], doubted| {
            let refused = refused.iter().copied().cloned().collect();
            let route = RouteRecord {
                has_worked: true,
                refused,
                streak: Some(Streak { since: now, last: now }),
            };
            route.prefers(&Snapshot { doubted, ..old.snapshot(now, std::time::UNIX_EPOCH) }, &new)
        };
        assert!(goes_back(&[&old], None) && goes_back(&[&old], Some(now + Duration::from_secs(1))));
        assert!(goes_back(&[], Some(now)) && goes_back(&[&other, &new, &old], Some(now)));
        assert!(!goes_back(&[&old], Some(now)) && !goes_back(&[&other, &old, &new], Some(now)));
    }

    #[test]
    fn short_calls_add_up_unless_they_are_far_apart() {
        let (start, secs) = (Instant::now(), Duration::from_secs);
        let hopeless = |calls: &[(u64, u64)]| {
            let streaks = calls.iter().map(|&(since, last)| Streak {
                since: start + secs(since),
                last: start + secs(last),
            });
            streaks.reduce(|all, next| all.join(next, secs(5))).unwrap().is_hopeless(secs(5))
        };
        assert!(hopeless(&[(0, 5)]) && !hopeless(&[(0, 4)]));
        assert!(hopeless(&[(0, 1), (2, 3), (4, 5)]) && !hopeless(&[(0, 1), (7, 8)]));
        assert!(hopeless(&[(0, 5), (3600, 3600)]));
    }
}
