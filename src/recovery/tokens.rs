//! What a rejection says about a token, and which old tokens are worth keeping.

use std::time::Duration;

use super::backoff::Backoff;
use crate::token::{Standing, Verdict};

/// For this long after its issue, a token that no server knows is tried again and not replaced.
pub(crate) const YOUTH: Duration = Duration::from_millis(1250);

/// A call that stayed open this long had its token accepted, though no message says so.
pub(crate) const LASTING: Duration = Duration::from_secs(1);

/// The pauses between trials of an unknown token, while an older one serves the other calls.
pub(crate) const TRIALS: Backoff =
    Backoff { first: Duration::from_millis(100), max: Duration::from_secs(2), jitter: 0.2 };

/// How many unknown tokens are tried in turn with their successor.
pub(crate) const MAX_UNKNOWN: usize = 2;

/// What is known of a token when a rejection of it arrives.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rejection {
    pub(crate) when_sent: Standing,
    pub(crate) now: Standing,
    pub(crate) age: Option<Duration>,
    pub(crate) replicas_lag: bool,
}

impl Rejection {
    /// What to note on the token. `None` if the rejection is out of date.
    pub(crate) fn verdict(self) -> Option<Verdict> {
        let young = self.age.is_some_and(|age| age < YOUTH);
        match self.now {
            Standing::Untried | Standing::Unknown => Some(Verdict::Unknown),
            // The attempt left before the servers knew the token, or met one that still does not.
            Standing::Accepted
                if young && (self.replicas_lag || self.when_sent != Standing::Accepted) =>
            {
                None
            }
            Standing::Accepted | Standing::Rejected => Some(Verdict::Revoked),
        }
    }
}

/// Which of the earlier tokens, newest first, to keep beside a new one: the newest that is usable,
/// and a few that are unknown. One that a server has accepted makes those before it needless.
pub(crate) fn worth_keeping<T>(earlier: impl IntoIterator<Item = (T, Standing)>) -> Vec<T> {
    let (mut usable, mut unknown) = (None, Vec::new());
    for (token, standing) in earlier {
        match standing {
            Standing::Accepted => {
                usable = Some(token);
                break;
            }
            Standing::Untried => _ = usable.get_or_insert(token),
            Standing::Unknown => unknown.push(token),
            Standing::Rejected => {}
        }
    }
    usable.into_iter().chain(unknown.into_iter().take(MAX_UNKNOWN)).collect()
}

/// Notices replicas that learn of a token at different times.
///
/// One replica accepts each new token and another then rejects it, which looks like a revocation and
/// would cause refreshes without end. It differs in that some of those tokens were accepted late.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ReplicaLag(u32);

impl ReplicaLag {
    /// Counts a token that is being replaced.
    pub(crate) fn observe(&mut self, standing: Standing, accepted_late: bool, age: Duration) {
        if age >= YOUTH {
            self.0 = 0;
        } else if standing == Standing::Rejected && accepted_late {
            self.0 = self.0.saturating_add(1);
        }
    }

    pub(crate) fn is_seen(self) -> bool {
        self.0 >= 2
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::token::Standing::*;

    #[test]
    fn what_a_rejection_says() {
        let (young, old) = (Some(YOUTH / 2), Some(YOUTH));
        for (when_sent, now, age, replicas_lag, verdict) in [
            (Untried, Untried, young, false, Some(Verdict::Unknown)),
            (Unknown, Unknown, old, false, Some(Verdict::Unknown)),
            (Accepted, Accepted, young, false, Some(Verdict::Revoked)),
            (Accepted, Accepted, young, true, None),
            (Accepted, Accepted, old, true, Some(Verdict::Revoked)),
            (Unknown, Accepted, young, false, None),
            (Untried, Accepted, old, false, Some(Verdict::Revoked)),
            (Untried, Accepted, None, false, Some(Verdict::Revoked)),
            (Untried, Rejected, young, true, Some(Verdict::Revoked)),
        ] {
            let rejection = Rejection { when_sent, now, age, replicas_lag };
            assert_eq!(rejection.verdict(), verdict, "{rejection:?}");
        }
    }

    #[test]
    fn one_usable_token_and_two_unknown_ones_are_kept() {
        let kept = |standings: &[Standing]| worth_keeping(standings.iter().copied().enumerate());
        assert_eq!(kept(&[Accepted, Unknown, Accepted]), [0]);
        assert_eq!(kept(&[Untried, Accepted]), [1]);
        assert_eq!(kept(&[Untried, Untried]), [0]);
        assert_eq!(kept(&[Unknown, Unknown, Unknown, Accepted]), [3, 0, 1]);
        assert_eq!(kept(&[Rejected, Unknown]), [1]);
    }

    #[test]
    fn replicas_lag_once_two_late_tokens_were_rejected_in_their_youth() {
        let mut lag = ReplicaLag::default();
        for (late, age, seen) in
            [(true, 1, false), (false, 1, false), (true, 1, true), (true, 2000, false)]
        {
            lag.observe(Rejected, late, Duration::from_millis(age));
            assert_eq!(lag.is_seen(), seen);
        }
    }
}
