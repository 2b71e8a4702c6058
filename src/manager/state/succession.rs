//! Which login the tokens belong to, and the old tokens that are kept beside the newest.

use std::iter::once;
use std::time::SystemTime;

use tokio::time::Instant;

use crate::recovery::worth_keeping;
use crate::token::{Login, Token, TokenError};

/// How tokens came about.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Basis {
    RefreshToken,
    /// The source logged in by itself, as a service's does for each token.
    Service,
    /// The same, because its refresh token did not buy the claims of a challenge. If the last tokens came about
    /// like that too, calls may go back to them, as they must while the servers are learning of a token.
    ForClaims,
    /// They are from the store, the application or a person, or follow a login that died.
    NewLogin,
}

#[derive(Default)]
pub(crate) struct Succession {
    login: Login,
    /// That of the newest tokens. `None` if the next ones are of another login, however they come about.
    basis: Option<Basis>,
    /// The refresh under way began before a change, so its tokens may be from either side of that.
    in_doubt: bool,
    /// The program may have pointed the source at another account since that last gave tokens.
    changed: bool,
}

impl Succession {
    pub(crate) fn login(&self) -> Login {
        self.login.clone()
    }

    /// Whether a call that begins now belongs to the login of `token`.
    pub(crate) fn goes_on_with(&self, token: &Token) -> bool {
        self.basis.is_some() && self.is_current(token)
    }

    pub(crate) fn is_unchanged(&self) -> bool {
        !self.changed
    }

    fn is_current(&self, token: &Token) -> bool {
        token.login().as_ref() == Some(&self.login)
    }

    pub(crate) fn note_change(&mut self, refreshing: bool) {
        (self.basis, self.in_doubt, self.changed) = (None, refreshing, true);
    }

    /// A service that is told to drop its token may have been pointed at another account.
    pub(crate) fn note_invalidated(&mut self) {
        (self.basis, self.changed) = (self.basis.and(Some(Basis::NewLogin)), true);
    }

    pub(crate) fn note_refresh_ended(&mut self) {
        self.in_doubt = false;
    }

    pub(crate) fn note_tokens(&mut self, basis: Basis) {
        match (self.basis, basis) {
            (Some(_), Basis::RefreshToken) => {}
            (Some(last), Basis::Service | Basis::ForClaims) if last == basis => {}
            _ => self.login.advance(),
        }
        self.basis = Some(basis).filter(|_| !self.in_doubt);
        self.changed &= self.in_doubt || basis == Basis::NewLogin;
    }

    pub(crate) fn log_out(&mut self, why: TokenError) {
        self.login.log_out(why);
        self.basis = None;
    }

    /// Gives `new`, which was `issued` then, its place after `old`.
    pub(crate) fn link(
        &self,
        old: Option<&Token>,
        new: &Token,
        issued: Option<Instant>,
        (now, wall): (Instant, SystemTime),
    ) {
        // A source may give the same text again, which is no younger for that.
        let issued =
            old.filter(|&old| old == new).map_or(issued, |old| old.origin(|own| own.issued));
        let same = |old: &&Token| {
            self.is_current(old)
                && old.subject() == new.subject()
                && !old.origin(|own| own.superseded)
        };
        let earlier = old
            .filter(same)
            .map(|old| once(old.clone()).chain(old.origin(|own| own.older.clone())));
        let earlier = earlier.into_iter().flatten().filter(|own| own != new);
        let older = worth_keeping(earlier.map(|own| own.snapshot(now, wall)));
        new.origin(|own| {
            (own.login, own.issued, own.older) = (Some(self.login.clone()), issued, older)
        });
    }
}
