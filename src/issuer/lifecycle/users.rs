use std::fmt;
use std::sync::Arc;

use http::{Extensions, HeaderMap};
use secrecy::{ExposeSecret as _, SecretString};
use serde::Serialize;
use serde_json::{Map, Value};

use crate::issuer::{IssuerError, IssuerErrorKind};
use crate::rt::BoxFuture;
use crate::token::{BoxError, redact};

/// How the issuer looks up the application's users. The issuer keeps no passwords and does not
/// limit login attempts, so do both here.
///
/// The issuer treats an error from these methods as an outage: the client's refresh token stays
/// valid, and its session goes on.
pub trait Users: Send + Sync + 'static {
    /// The user whom these credentials prove, or `None` if they are wrong.
    fn authenticate(
        &self,
        credentials: &Credentials,
    ) -> impl Future<Output = Result<Option<User>, BoxError>> + Send;

    /// Looks up the user with this id. The issuer calls it at each refresh, so that the new access
    /// token has the user's current scope and claims. Return `None` to end the session.
    fn find(&self, id: &str) -> impl Future<Output = Result<Option<User>, BoxError>> + Send;
}

impl<U: Users> Users for Arc<U> {
    async fn authenticate(&self, credentials: &Credentials) -> Result<Option<User>, BoxError> {
        U::authenticate(self, credentials).await
    }

    async fn find(&self, id: &str) -> Result<Option<User>, BoxError> {
        U::find(self, id).await
    }
}

/// What a client presents at a login, and the request that it came in.
pub struct Credentials {
    username: String,
    password: SecretString,
    headers: HeaderMap,
    extensions: Extensions,
}

impl Credentials {
    /// Credentials with no headers or extensions, for a login that did not come from a request.
    pub fn new(username: impl Into<String>, password: impl Into<String>) -> Self {
        let (headers, extensions) = Default::default();
        Self { username: username.into(), password: password.into().into(), headers, extensions }
    }

    pub(in crate::issuer) fn sent_with(self, headers: HeaderMap, extensions: Extensions) -> Self {
        Self { headers, extensions, ..self }
    }

    /// Who the client says that it is.
    pub fn username(&self) -> &str {
        &self.username
    }

    /// The password. Keep it out of logs.
    pub fn password(&self) -> &str {
        self.password.expose_secret()
    }

    /// The request's headers, or its gRPC metadata.
    pub fn headers(&self) -> &HeaderMap {
        &self.headers
    }

    /// The request's extensions, where tonic and axum put the client's address.
    pub fn extensions(&self) -> &Extensions {
        &self.extensions
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials").field("username", &self.username).finish_non_exhaustive()
    }
}

/// A user to issue tokens to, with the scope and claims for their access tokens.
#[derive(Clone, Debug)]
pub struct User {
    id: String,
    pub(super) scope: Option<String>,
    /// A failure to serialize shows when a token is made.
    pub(super) claims: Result<Value, String>,
    profile: Map<String, Value>,
}

impl User {
    /// A user whose `id` is the `sub` of their tokens. It must have 1 to 1,024 bytes, and no NUL.
    pub fn new(id: impl Into<String>) -> Self {
        Self { id: id.into(), scope: None, claims: Ok(Value::Null), profile: Map::new() }
    }

    /// Sets the `scope` of their access tokens: names with spaces between them.
    #[must_use]
    pub fn with_scope(self, scope: impl Into<String>) -> Self {
        Self { scope: Some(scope.into()), ..self }
    }

    /// Sets the application's claims in their access tokens: a struct or map.
    #[must_use]
    pub fn with_custom_claims(self, claims: impl Serialize) -> Self {
        Self { claims: serde_json::to_value(claims).map_err(|error| error.to_string()), ..self }
    }

    /// Adds a field, such as `email`, to `user` in the reply. It is not in the token.
    #[must_use]
    pub fn with_field(mut self, name: impl Into<String>, value: impl Into<Value>) -> Self {
        self.profile.insert(name.into(), value.into());
        self
    }

    /// The user's id.
    pub fn id(&self) -> &str {
        &self.id
    }

    pub(in crate::issuer) fn to_json(&self) -> Value {
        let mut fields = self.profile.clone();
        fields.insert("id".to_owned(), self.id.clone().into());
        fields.into()
    }
}

type Found<'a> = BoxFuture<'a, Result<Option<User>, IssuerError>>;

pub(super) trait DynUsers: Send + Sync {
    fn by_password<'a>(&'a self, credentials: &'a Credentials) -> Found<'a>;
    fn by_id<'a>(&'a self, id: &'a str) -> Found<'a>;
}

impl<U: Users> DynUsers for U {
    fn by_password<'a>(&'a self, credentials: &'a Credentials) -> Found<'a> {
        Box::pin(async move {
            let found = self.authenticate(credentials).await;
            found.map_err(|error| outage(&error, &[credentials.password()]))
        })
    }

    fn by_id<'a>(&'a self, id: &'a str) -> Found<'a> {
        Box::pin(async move {
            match self.find(id).await.map_err(|error| outage(&error, &[]))? {
                // The token would speak for one user, and be revoked with another.
                Some(user) if user.id != id => {
                    Err(IssuerError::misconfigured("`Users::find` gave a user with another id"))
                }
                found => Ok(found),
            }
        })
    }
}

fn outage(error: &BoxError, secrets: &[&str]) -> IssuerError {
    IssuerError::new(IssuerErrorKind::Unavailable, redact(&format!("users: {error}"), secrets))
}
