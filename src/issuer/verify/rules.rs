//! Who may make which request.

use std::borrow::Cow;
use std::sync::Arc;

use http::Request;
use percent_encoding::percent_decode_str;
use serde::de::DeserializeOwned;

use super::denial::Denial;
use super::paths::{Exempt, Guarded};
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
    pub(super) exempt: Vec<Exempt>,
    pub(super) scopes: Vec<(Guarded, String)>,
    /// Takes the token's `rfid`.
    pub(super) revocation: Option<Arc<dyn Fn(Option<String>) -> Check + Send + Sync>>,
}

impl Rules {
    pub(super) fn new(verifier: Verifier) -> Self {
        Self {
            verifier,
            optional: false,
            query: false,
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
        if open && self.exempt.iter().any(|exempt| exempt.covers(path)) {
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
        let token =
            Token::expiring(text, self.verifier.end_of(&claims)).map_err(|_| Denial::BadToken)?;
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
