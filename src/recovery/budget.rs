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
    /// New tokens have not helped the route.
    Unlikely,
    /// The route took the token before it rejected it. Nothing will show whether a refresh helped, and if
    /// the token is dead, the next call's rejection makes a stronger claim.
    Cut = 6,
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
        let [.., (longest, ..)] = THRIFT;
        let has_paused =
            |(count, &(at, _)): (usize, &(Instant, Token))| at + PAUSES.max * count as u32 <= now;
        // A source that gives the same token again, as a file does, is asked ever more slowly. At full speed
        // the budget would be gone before the source has another.
        let repeat = wasted(longest).filter(|(_, own)| own == rejected).enumerate().last();
        // An unlikely claim gets no burst either.
        let last = wasted(longest).enumerate().last().filter(|_| claim == Claim::Unlikely);
        repeat.into_iter().chain(last.map(|(count, own)| (count.min(2), own))).all(has_paused)
            && THRIFT.into_iter().all(|(span, most, reserve)| {
                wasted(span).count() + reserve * (claim as usize) < most
            })
    }

    /// Counts `token` as wasted, until it has helped a call.
    pub(crate) fn charge(&mut self, token: Token, now: Instant) {
        let [.., (longest, ..)] = THRIFT;
        self.0.retain(|(at, token)| now < *at + longest && !token.has(Verdict::Helped));
        self.0.reserve_exact(1);
        self.0.push((now, token));
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::Claim::*;
    use super::*;

    /// The tenths of a second at which a caller who asks all the time gets a token.
    fn grants(claim: Claim, tenths: u32, token: impl Fn(usize) -> Token) -> Vec<u32> {
        let (mut budget, start, mut times) = (Budget::default(), Instant::now(), Vec::new());
        for tenth in 0..=tenths {
            let now = start + Duration::from_millis(100) * tenth;
            if budget.allows(&token(times.len()), claim, now) {
                times.push(tenth);
                budget.charge(token(times.len()), now);
            }
        }
        assert!(budget.0.len() <= 15);
        times
    }

    fn numbered(number: usize) -> Token {
        Token::new(number.to_string()).unwrap()
    }

    #[test]
    fn each_claim_leaves_some_to_the_stronger_ones() {
        let counts = |tenths| {
            [Stopped, Working, New, Unlikely, Cut]
                .map(|claim| grants(claim, tenths, numbered).len())
        };
        assert_eq!(
            [19, 20, 599, 600].map(counts),
            [[8, 7, 6, 4, 2], [9, 8, 7, 4, 3], [15, 13, 11, 9, 3], [16, 14, 12, 10, 4]]
        );
    }

    #[test]
    fn a_token_that_helped_is_free() {
        let helped =
            |number| Some(numbered(number)).inspect(|own| own.note(Verdict::Helped)).unwrap();
        assert_eq!(grants(Unlikely, 99, helped).len(), 100);
    }

    #[test]
    fn the_same_token_is_fetched_ever_more_slowly() {
        assert_eq!(grants(Working, 80, |_| numbered(0)), [0, 1, 6, 16, 31, 51, 76]);
        assert_eq!(grants(Unlikely, 40, numbered), [0, 1, 6, 16, 26, 36]);
    }
}
