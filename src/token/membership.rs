//! Ties a call or stream to the login in which it began.

use std::sync::Arc;

use futures_util::StreamExt as _;
use futures_util::stream::FuturesUnordered;

use super::error::{TokenError, TokenErrorKind};
use super::login::Login;
use super::value::Token;
use crate::rt::Mutex;

/// All attempts of one call, and all calls of one stream, share this.
#[derive(Clone, Default)]
pub(crate) struct Membership {
    terms: Arc<Mutex<Terms>>,
    /// Only their places tell stacked layers apart from one call of a stream to the next.
    layer: usize,
}

#[derive(Default)]
pub(crate) struct Terms {
    /// Whether it goes on as another subject. A logout still ends it.
    pub(crate) allows_subject_change: bool,
    /// Whether a person has been asked to log in for it.
    pub(crate) prompted: bool,
    /// Whether a server has closed a connection with an error in answer to it, since it was last served.
    pub(crate) blamed: bool,
    /// The most bytes of metadata with which a server has served it.
    pub(crate) most_served: usize,
    /// One for each provider, since a stream can open with calls through several.
    ties: Vec<Tie>,
    /// The layers and routes that could have gone without a token, and have had one.
    with_token: Vec<(usize, Box<str>)>,
    /// It grows whenever a manager takes it to be in a login.
    pub(crate) admissions: u64,
}

struct Tie {
    account: Option<usize>,
    login: Option<Login>,
    /// The token that shows the subject.
    token: Option<Token>,
}

impl Membership {
    pub(crate) fn terms<R>(&self, access: impl FnOnce(&mut Terms) -> R) -> R {
        access(&mut self.terms.lock())
    }

    /// Fails if the call must not go on in `login`, with `token` if that has one. The first sets the login
    /// and the subject. `account` names the provider that gave them, unless the manager itself is asking.
    pub(crate) fn admit(
        &self,
        account: Option<usize>,
        login: Option<Login>,
        token: Option<&Token>,
    ) -> Result<(), TokenError> {
        self.check()?;
        login.as_ref().map_or(Ok(()), Login::check)?;
        let Terms { allows_subject_change, ties, admissions, .. } = &mut *self.terms.lock();
        *admissions += u64::from(account.is_none());
        let new = Tie { account, login, token: token.cloned() };
        let of_manager = |tie: &Tie| tie.login.iter().zip(&new.login).any(|(a, b)| a.ends_with(b));
        let Some(tie) = ties
            .iter_mut()
            .find(|tie| (account.is_some() && tie.account == account) || of_manager(tie))
        else {
            ties.push(new);
            return Ok(());
        };
        let goes_on = *allows_subject_change
            || (token.is_some() && new.login.is_some() && tie.login == new.login);
        tie.account = tie.account.or(account);
        // Reading a subject decodes the token, which a whole crowd of callers would do.
        let subject = |tie: &Tie| tie.token.as_ref().filter(|_| !goes_on)?.subject();
        match subject(tie).map(|old| (old, subject(&new))) {
            Some((old, Some(new))) if old != new => {
                let why = "the login has ended, and the new one is of another subject";
                return Err(TokenError::new(TokenErrorKind::LoggedOut, why));
            }
            Some((_, None)) => tie.login = tie.login.take().or(new.login),
            _ => (tie.login, tie.token) = (new.login.or(tie.login.take()), new.token),
        }
        Ok(())
    }

    /// The same, as the layer at this place in a stack sees it.
    pub(crate) fn at(&self, layer: usize) -> Self {
        Self { terms: self.terms.clone(), layer }
    }

    pub(crate) fn note_token(&self, route: &str) {
        if !self.has_had_a_token(route) {
            self.terms.lock().with_token.push((self.layer, route.into()));
        }
    }

    /// Whether this layer has given a call to `route` a token. A stream may build its layer anew for each call.
    pub(crate) fn has_had_a_token(&self, route: &str) -> bool {
        self.terms.lock().with_token.iter().any(|own| (own.0, &*own.1) == (self.layer, route))
    }

    pub(crate) fn is_tied_to(&self, account: usize) -> bool {
        self.terms.lock().ties.iter().any(|tie| tie.account == Some(account))
    }

    /// Whether it belongs to `login`, or to one before that with no logout between.
    pub(crate) fn began_in(&self, login: &Login) -> bool {
        self.terms.lock().ties.iter().flat_map(|tie| &tie.login).any(|own| own.ends_with(login))
    }

    /// Sets [`Terms::blamed`], and returns whether that was set already.
    pub(crate) fn blame(&self) -> bool {
        std::mem::replace(&mut self.terms.lock().blamed, true)
    }

    /// Fails after a logout.
    pub(crate) fn check(&self) -> Result<(), TokenError> {
        self.terms.lock().ties.iter().flat_map(|tie| &tie.login).try_for_each(Login::check)
    }

    pub(crate) async fn logged_out(&self) {
        let logins: Vec<_> =
            self.terms(|own| own.ties.iter().flat_map(|tie| tie.login.clone()).collect());
        if FuturesUnordered::from_iter(logins.iter().map(Login::logged_out)).next().await.is_none()
        {
            std::future::pending().await
        }
    }
}
