//! Which old tokens are worth keeping.

use super::numbers::{TOKENS, YOUTH};
use crate::token::{Snapshot, Standing, Token};

/// Of the `earlier` tokens, newest first: the newest of each standing, and a few more that a server may yet
/// learn of. One that seems revoked stays too, for the rejection may have been the fault of the request or
/// of the server.
pub(crate) fn worth_keeping(earlier: impl IntoIterator<Item = Snapshot>) -> Vec<Token> {
    let mut kept = Vec::<Snapshot>::new();
    for own in earlier.into_iter().filter(|own| own.standing != Standing::Expired) {
        let may_be_late =
            !own.standing.has_worked() || own.age.is_some_and(|age| age < TOKENS * YOUTH);
        if (may_be_late && kept.len() < TOKENS as usize)
            || kept.iter().all(|newer| newer.standing != own.standing)
        {
            kept.push(own);
        }
    }
    kept.into_iter().map(|own| own.token).collect()
}
