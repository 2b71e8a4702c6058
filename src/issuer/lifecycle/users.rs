use std::sync::Arc;

use serde::Serialize;
use serde_json::{Map, Value};

use crate::issuer::{IssuerError, IssuerErrorKind};
use crate::rt::BoxFuture;
use crate::token::{BoxError, redact};

/// The application's users. The issuer keeps no passwords, and limits no attempts.
///
/// An error is an outage: it spends no token, and ends no session.
pub trait Users: Send + Sync + 'static {
    /// The user whom these credentials prove, or `None` if they are wrong.
    fn authenticate(
        &self,
        username: &str,
        password: &str,
    ) -> impl Future<Output = Result<Option<User>, BoxError>> + Send;

    /// The user with this id as they are now, for each refresh. `None` ends the session.
    fn find(&self, id: &str) -> impl Future<Output = Result<Option<User>, BoxError>> + Send;
}

impl<U: Users> Users for Arc<U> {
    async fn authenticate(&self, username: &str, password: &str) -> Result<Option<User>, BoxError> {
        U::authenticate(self, username, password).await
    }

    async fn find(&self, id: &str) -> Result<Option<User>, BoxError> {
        U::find(self, id).await
    }
}

/// Whom tokens are issued to, and what they say.
#[derive(Clone, Debug)]
pub struct User {
    id: String,
    pub(super) scope: Option<String>,
    /// A failure to serialize shows when a token is made.
    pub(super) claims: Result<Value, String>,
    profile: Map<String, Value>,
}

impl User {
    /// A user whose `id` is the `sub` of their tokens.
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
    pub fn with_claims(self, claims: impl Serialize) -> Self {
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
    fn by_password<'a>(&'a self, username: &'a str, password: &'a str) -> Found<'a>;
    fn by_id<'a>(&'a self, id: &'a str) -> Found<'a>;
}

impl<U: Users> DynUsers for U {
    fn by_password<'a>(&'a self, username: &'a str, password: &'a str) -> Found<'a> {
        Box::pin(async move {
            self.authenticate(username, password).await.map_err(|error| outage(&error, &[password]))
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
