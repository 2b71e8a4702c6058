//! Who may make which request.

use std::borrow::Cow;
use std::sync::Arc;

use http::Request;
use percent_encoding::percent_decode_str;
use serde::de::DeserializeOwned;

use super::denial::Denial;
use crate::issuer::jwt::bearer;
use crate::issuer::{Claims, IssuerError, Verifier};
use crate::rt::BoxFuture;
use crate::token::Token;

pub(super) type Check = BoxFuture<'static, Result<(), IssuerError>>;

#[derive(Clone)]
pub(super) struct Rules {
    pub(super) verifier: Verifier,
    pub(super) optional: bool,
    pub(super) query: bool,
    pub(super) end_streams: bool,
    pub(super) exempt: Vec<Path>,
    pub(super) scopes: Vec<(Path, String)>,
    /// Takes the token's `rfid`.
    pub(super) revocation: Option<Arc<dyn Fn(Option<String>) -> Check + Send + Sync>>,
}

impl Rules {
    pub(super) fn new(verifier: Verifier) -> Self {
        Self {
            verifier,
            optional: false,
            query: false,
            end_streams: false,
            exempt: Vec::new(),
            scopes: Vec::new(),
            revocation: None,
        }
    }

    /// `None` lets the request through with no caller.
    pub(super) fn admit<C: DeserializeOwned, B>(
        &self,
        request: &Request<B>,
    ) -> Result<Option<(Claims<C>, Token)>, Denial> {
        let path = request.uri().path();
        let mut needed = self.scopes.iter().filter(|(on, _)| on.covers(path)).peekable();
        let open = needed.peek().is_none();
        if open && self.exempt.iter().any(|exempt| exempt.exempts(path)) {
            return Ok(None);
        }
        let Some(text) = self.token(request) else {
            return if open && self.optional { Ok(None) } else { Err(Denial::NoToken) };
        };
        let claims = self.verifier.verify(&text)?;
        if let Some((_, scope)) = needed.find(|(_, scope)| !claims.scopes().any(|has| has == scope))
        {
            return Err(Denial::Scope(scope.clone()));
        }
        let token = Token::expiring(text, claims.expires_at()).map_err(|_| Denial::BadToken)?;
        Ok(Some((claims, token)))
    }

    fn token<'a, B>(&self, request: &'a Request<B>) -> Option<Cow<'a, str>> {
        bearer(request.headers()).map(Cow::from).or_else(|| {
            let query = request.uri().query().filter(|_| self.query)?;
            let token = query.split('&').find_map(|pair| pair.strip_prefix("token="))?;
            Some(percent_decode_str(token).decode_utf8_lossy())
        })
    }
}

/// One path, or all below one that ends in `/`.
#[derive(Clone)]
pub(super) struct Path(String);

impl Path {
    pub(super) fn new(path: &str) -> Self {
        Self(format!("/{}", path.trim().trim_start_matches('/')))
    }

    fn covers(&self, path: &str) -> bool {
        path.strip_prefix(&self.0).is_some_and(|rest| rest.is_empty() || self.0.ends_with('/'))
    }

    /// Whoever exempts a home page does not mean the whole server.
    fn exempts(&self, path: &str) -> bool {
        if self.0 == "/" { path == "/" } else { self.covers(path) }
    }
}
