//! The issuer on the wire.

mod fields;
mod grpc;
mod routes;

pub use self::routes::RoutePaths;
use super::{IssuerError, IssuerErrorKind};

/// All that a client learns of an error. Every bad token or password looks alike.
enum Failure {
    Refused,
    Unavailable,
    Internal,
}

impl Failure {
    fn message(&self) -> &'static str {
        match self {
            Self::Refused => "invalid credentials or token",
            Self::Unavailable => "the issuer is unavailable; try again",
            Self::Internal => "the issuer is misconfigured",
        }
    }
}

impl From<IssuerError> for Failure {
    fn from(error: IssuerError) -> Self {
        if error.is_refusal() {
            tracing::debug!(%error, "the issuer refused a request");
            return Self::Refused;
        }
        tracing::error!(%error, "the issuer failed");
        if error.kind() == IssuerErrorKind::Unavailable {
            Self::Unavailable
        } else {
            Self::Internal
        }
    }
}
