//! One manager's allowance of refreshes that help no call.

use tokio::time::Instant;

use super::numbers::{PAUSES, THRIFT};
use crate::token::{Token, Verdict};

/// How likely a new token is to help. A weaker claim leaves part of the budget to the stronger ones, so
/// that requests which are always refused cannot take the refresh that a working route needs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Claim {
    /// The route works, and for a while no server has accepted the token that it has rejected.
    Stopped,
    /// The route has worked.
    #[default]
    Working,
    /// The route has never worked, but has rejected no other token.
    New,
    /// New tokens have not helped the route, or it took the token before it rejected it.
    Unlikely,
}

/// The tokens that rejections have bought lately.
#[derive(Default)]
pub(crate) struct Budget(Vec<(Instant, Token)>);

impl Budget {
    /// Whether the rejection of `rejected` may cost a refresh.
    pub(crate) fn allows(&self, rejected: &Token, claim: Claim, now: Instant) -> bool {
        let wasted = |span| {
            self.0.iter().filter(move |(at, own)| now < *at + span && !own.has(Verdict::Helped))
        };
        // A source that gives the same token again, as a file does, is asked ever more slowly. At full speed
        // the budget would be gone before the source has another.
        let [.., (longest, ..)] = THRIFT;
        let repeats = wasted(longest).filter(|(_, own)| own == rejected).enumerate().last();
        repeats.is_none_or(|(count, (at, _))| *at + PAUSES.max * count as u32 <= now)
            && THRIFT.into_iter().all(|(span, most, reserve)| {
                wasted(span).count() + reserve * (claim as usize) < most
            })
    }

    /// Counts `token` as wasted, until it has helped a call.
    pub(crate) fn charge(&mut self, token: Token, now: Instant) {
        let [.., (longest, ..)] = THRIFT;
        self.0.retain(|(at, token)| now < *at + longest && !token.has(Verdict::Helped));
        self.0.push((now, token));
    }
}
