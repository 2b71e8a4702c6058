//! The refresh token grant (RFC 6749, section 6).

use super::client::Client;
use super::grant;
use crate::source::reply::Reply;
use crate::token::{CachedTokens, SourceError, TokenError, TokenErrorKind};

/// How sure we are that the refresh token has the scope that is sent with it.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Scope {
    Granted,
    /// The login was another process's. The provider may have granted less.
    Assumed,
}

impl Client {
    /// Entra and Okta need the scope, and others refuse one that they did not grant. So it is sent,
    /// and a refusal that it may have caused is followed by a request without it.
    pub(super) async fn refresh(&self, token: &str) -> Result<CachedTokens, SourceError> {
        let (mut scope, certainty) = match self.granted.get(token) {
            Some(granted) => (granted, Scope::Granted),
            None => (self.config.scope.clone(), Scope::Assumed),
        };
        let fields = [("grant_type", "refresh_token"), ("refresh_token", token), ("scope", &scope)];
        let (scoped, unscoped) = (&fields[..], &fields[..2]);
        let mut reply = self.ask(if scope.is_empty() { unscoped } else { scoped }).await?;
        if !scope.is_empty() && may_be_about_scope(&reply, certainty) {
            tracing::debug!("the refresh was refused; trying it without the scope");
            reply = self.ask(unscoped).await?;
            scope.clear();
        }
        grant::check_refresh(&reply)?;
        let tokens = grant::tokens(&reply, self.config.use_id_token)?;
        // Okta gives an ID token only if asked. So the next refresh sends what this reply granted.
        if tokens.id_token().is_empty() {
            scope.clone_from(&self.config.scope);
        }
        self.granted.note(tokens.refresh_token().unwrap_or(token), &scope, &reply.json);
        Ok(tokens)
    }
}

/// An outage never is: the provider may have spent the token.
fn may_be_about_scope(reply: &Reply, scope: Scope) -> bool {
    let Err(error) = grant::check_refresh(reply).map_err(TokenError::from) else { return false };
    match error.kind() {
        TokenErrorKind::Refused => scope == Scope::Assumed || error.is_inferred_refusal(),
        TokenErrorKind::Misconfigured => grant::error_code(reply) != Some("invalid_client"),
        _ => false,
    }
}
