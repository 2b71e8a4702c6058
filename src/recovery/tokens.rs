//! Which old tokens are worth keeping.

use super::numbers::{TOKENS, YOUTH};
use crate::token::{Snapshot, Standing, Token};

/// Of the `earlier` tokens, newest first: the newest of each standing, with claims and without, and a few more that a server may yet
/// learn of. One that seems revoked stays too, for the rejection may have been the fault of the request or
/// of the server.
pub(crate) fn worth_keeping(earlier: impl IntoIterator<Item = Snapshot>) -> Vec<Token> {
    let kind = |own: &Snapshot| (own.standing, own.no_claims_tried);
    let mut kept = Vec::<Snapshot>::new();
    for own in earlier.into_iter().filter(|own| own.standing != Standing::Expired) {
        let may_be_late =
            !own.standing.has_worked() || own.age.is_some_and(|age| age < TOKENS * YOUTH);
        if (may_be_late && kept.len() < TOKENS as usize)
            || kept.iter().all(|newer| kind(newer) != kind(&own))
        {
            kept.push(own);
        }
    }
    // A new list, because `into_iter` would keep the larger allocation for as long as the token lives.
    kept.iter().map(|own| own.token.clone()).collect()
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::token::Standing::*;

    #[test]
    fn the_newest_of_each_standing_is_kept_and_a_few_that_may_be_late() {
        let kept = |earlier: &[(Standing, u64)]| {
            let snapshots = earlier.iter().enumerate().map(|(index, &(standing, age))| {
                let (token, age) =
                    (Token::new(index.to_string()).unwrap(), Some(Duration::from_secs(age)));
                Snapshot {
                    token,
                    standing,
                    disputed: false,
                    age,
                    doubted: None,
                    no_claims_tried: false,
                }
            });
            worth_keeping(snapshots).iter().map(Token::expose).collect::<String>()
        };
        assert_eq!(
            kept(&[(Expired, 0), (Revoked, 9), (Accepted, 9), (Revoked, 9), (Accepted, 9)]),
            "12"
        );
        assert_eq!(kept(&[(Revoked, 0), (Revoked, 4), (Revoked, 5)]), "01");
        assert_eq!(kept(&[[(Unknown, 9); 5].as_slice(), &[(Accepted, 9)]].concat()), "01235");
    }
}
