//! Whether the source may be asked while the store is in trouble.
//!
//! A refresh token that is spent must have its successor saved, and must be spent by one process only.

use crate::manager::state::rotation::Rotation;
use crate::token::{TokenError, TokenErrorKind, cause_of};

/// What the source would be asked with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Grant {
    /// A refresh token that other processes can read from the store.
    SharedRefreshToken(Rotation),
    /// A refresh token whose save has failed.
    UnsavedRefreshToken,
    /// A refresh token that has never left this manager.
    PrivateRefreshToken,
    /// A login that needs a person, or the policy's consent.
    CostlyLogin,
    /// A login that the program makes by itself.
    FreeLogin,
    /// Such a login, by a source that may start from a refresh token of its own. The store may hold its successor.
    SeededLogin,
}

/// How each step at the store went.
pub(crate) struct StoreHealth {
    pub(crate) locked: Result<(), TokenError>,
    pub(crate) loaded: Result<(), TokenError>,
    pub(crate) writable: Result<(), TokenError>,
}

/// `Ok` with the trouble to warn of, if the source may be asked.
pub(crate) fn may_ask(grant: Grant, store: StoreHealth) -> Result<Option<TokenError>, TokenError> {
    let (locked, loaded, writable) =
        (store.locked.is_ok(), store.loaded.is_ok(), store.writable.is_ok());
    // The error of the check for writing is the one that names the cure.
    let Err(trouble) = store.loaded.and(store.writable).and(store.locked) else { return Ok(None) };
    let allowed = match grant {
        Grant::SharedRefreshToken(Rotation::Rotates) if loaded && !writable => {
            let cause = cause_of(&trouble);
            let why = "the provider rotates refresh tokens, so this one is left unspent until its successor can be saved";
            return Err(TokenError::new(TokenErrorKind::Store, format!("{why}: {cause}")));
        }
        Grant::SharedRefreshToken(Rotation::Rotates) => false,
        Grant::SharedRefreshToken(Rotation::NotSeen) | Grant::CostlyLogin => locked && loaded,
        Grant::SharedRefreshToken(Rotation::Never) | Grant::SeededLogin => loaded,
        // A save that timed out may have landed, and another process may have the token by now.
        Grant::UnsavedRefreshToken => locked || !writable && loaded,
        Grant::PrivateRefreshToken | Grant::FreeLogin => true,
    };
    if allowed { Ok(Some(trouble)) } else { Err(trouble) }
}

#[cfg(test)]
mod tests {
    use super::Grant::*;
    use super::Rotation::*;
    use super::*;

    #[test]
    fn what_each_grant_needs_of_the_store() {
        let step = |name, failing| {
            if name == failing { Err(TokenError::new(TokenErrorKind::Store, name)) } else { Ok(()) }
        };
        for (grant, despite) in [
            (SharedRefreshToken(Rotates), ""),
            (SharedRefreshToken(NotSeen), "write"),
            (SharedRefreshToken(Never), "lock write"),
            (UnsavedRefreshToken, "load write"),
            (PrivateRefreshToken, "lock load write"),
            (CostlyLogin, "write"),
            (SeededLogin, "lock write"),
            (FreeLogin, "lock load write"),
        ] {
            let ask = |failing| {
                let [locked, loaded, writable] =
                    ["lock", "load", "write"].map(|name| step(name, failing));
                may_ask(grant, StoreHealth { locked, loaded, writable })
            };
            assert!(matches!(ask("nothing"), Ok(None)));
            let allowed = ["lock", "load", "write"]
                .into_iter()
                .filter(|&failing| matches!(ask(failing), Ok(Some(_))));
            assert_eq!(allowed.collect::<Vec<_>>().join(" "), despite, "{grant:?}");
        }
    }
}
