//! The life of a session: login, rotation, revocation.

mod builder;
mod issue;
mod refresh;
mod revoke;
mod rules;
mod secret;
mod users;

use std::fmt;
use std::sync::Arc;

pub use self::builder::IssuerBuilder;
use self::builder::Settings;
pub use self::issue::IssuedTokens;
pub use self::refresh::Reuse;
use self::users::DynUsers;
pub use self::users::{Credentials, User, Users};
use super::{Database, SigningKey, Verifier};

/// Issues access and refresh tokens, rotates them, and notices their theft.
///
/// Its methods are what its [gRPC service](Self::grpc_service) and [HTTP routes](Self::router) call.
/// Any number of processes can share one database. Clones share everything.
///
/// Every method fails with [`Unavailable`](super::IssuerErrorKind::Unavailable) if the database or
/// the application's [`Users`] fails.
#[derive(Clone)]
pub struct Issuer(Arc<Inner>);

struct Inner {
    database: Database,
    key: SigningKey,
    verifier: Verifier,
    users: Box<dyn DynUsers>,
    settings: Settings,
}

impl Issuer {
    /// Starts to set up an issuer that signs with `key`, and asks `users` who may log in.
    pub fn builder(database: Database, key: SigningKey, users: impl Users) -> IssuerBuilder {
        IssuerBuilder::new(database, key, Box::new(users))
    }

    /// A verifier that accepts this issuer's access tokens. Its keys are those that the JWKS route
    /// serves.
    pub fn verifier(&self) -> Verifier {
        self.0.verifier.clone()
    }
}

impl fmt::Debug for Issuer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Issuer").field("key", &self.0.key).finish_non_exhaustive()
    }
}
