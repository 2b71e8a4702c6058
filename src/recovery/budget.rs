//! One manager's allowance of refreshes that help no call.

use tokio::time::Instant;

use super::numbers::THRIFT;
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
    Refused,
}

/// The tokens that rejections have bought lately.
#[derive(Default)]
pub(crate) struct Budget(Vec<(Instant, Token)>);

impl Budget {
    pub(crate) fn allows(&self, claim: Claim, now: Instant) -> bool {
        THRIFT.into_iter().all(|(span, most, reserve)| {
            let wasted =
                self.0.iter().filter(|(at, token)| now < *at + span && !token.has(Verdict::Helped));
            wasted.count() + reserve * (claim as usize) < most
        })
    }

    /// Counts `token` as wasted, until it has helped a call.
    pub(crate) fn charge(&mut self, token: Token, now: Instant) {
        let [.., (longest, ..)] = THRIFT;
        self.0.retain(|(at, token)| now < *at + longest && !token.has(Verdict::Helped));
        self.0.push((now, token));
    }
}
