//! The token of one attempt, and the noting of what the server made of it.

use tokio::time::Instant;

use super::account::{Account, Route};
use crate::recovery::YOUTH;
use crate::token::{Standing, Token, Verdict};

/// Whether a rejection would cost the caller nothing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Replayable {
    Yes,
    No,
}

#[derive(Clone)]
pub(crate) struct Attempt {
    token: Token,
    /// The provider's token, if this attempt carries an older one.
    newer: Option<Token>,
    when_sent: Standing,
    /// Whether its success would end a rejection.
    helps: bool,
}

impl Attempt {
    /// A first attempt with the provider's token, whatever is known of that.
    #[inline(always)]
    pub(crate) fn new(newest: Token) -> Self {
        Self { when_sent: newest.standing(), token: newest, newer: None, helps: false }
    }

    pub(super) fn with(token: Token, newest: Token, helps: bool) -> Self {
        Self { newer: (newest != token).then_some(newest), helps, ..Self::new(token) }
    }

    /// Whether the servers do not know the token.
    #[inline(always)]
    pub(crate) fn is_risky(&self) -> bool {
        self.when_sent == Standing::Unknown
    }

    /// A call's first attempt. It goes back from a [risky](Self::is_risky) token to an older one, unless the
    /// call is to give it a trial.
    pub(crate) fn first(newest: Token, route: &Route, replayable: Replayable) -> Self {
        let older = newest.stand_ins().find(|own| route.record().prefers(own, &newest));
        let older = older.filter(|_| replayable == Replayable::No || !take_trial(&newest));
        Self::with(older.map_or_else(|| newest.clone(), |own| own.token), newest, false)
    }

    /// The token to send.
    #[inline]
    pub(crate) fn token(&self) -> &Token {
        &self.token
    }

    /// The token that the provider gave.
    pub(crate) fn newest(&self) -> &Token {
        self.newer.as_ref().unwrap_or(&self.token)
    }

    /// Whether a server had accepted the token, before this attempt or in it.
    pub(super) fn had_worked(&self) -> bool {
        self.when_sent.has_worked()
    }

    #[inline]
    pub(crate) fn note_accepted(&mut self, account: &Account, route: &str) {
        if !self.when_sent.is_usable() {
            self.token.note(Verdict::Disputed);
        }
        if self.helps {
            self.token.note(Verdict::Helped);
        }
        self.token.note(Verdict::Accepted);
        self.when_sent = Standing::Accepted;
        account.note_success(route, &self.token);
    }
}

/// Whether a trial of `token` is due. If so, this call makes it.
fn take_trial(token: &Token) -> bool {
    let now = Instant::now();
    token.origin(|origin| {
        let due = origin.tried.is_none_or(|last| last + YOUTH <= now);
        origin.tried = if due { Some(now) } else { origin.tried };
        due
    })
}
