//! Why a request is turned away, in gRPC's terms and in HTTP's (RFC 6750).

use http::header::{CONTENT_TYPE, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue, Response, StatusCode};
use tonic::Status;

use crate::issuer::{IssuerError, IssuerErrorKind};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Protocol {
    Grpc,
    Http,
}

impl Protocol {
    pub(super) fn of(headers: &HeaderMap) -> Self {
        match headers.get(CONTENT_TYPE) {
            Some(value) if value.as_bytes().starts_with(b"application/grpc") => Self::Grpc,
            _ => Self::Http,
        }
    }
}

pub(super) enum Denial {
    NoToken,
    BadToken,
    Expired,
    Scope(String),
    Outage,
}

impl From<IssuerError> for Denial {
    fn from(error: IssuerError) -> Self {
        if !error.is_refusal() {
            tracing::warn!(%error, "a token could not be checked");
            return Self::Outage;
        }
        tracing::debug!(%error, "a token was refused");
        if error.kind() == IssuerErrorKind::Expired { Self::Expired } else { Self::BadToken }
    }
}

impl Denial {
    pub(super) fn status(&self) -> Status {
        match self {
            Self::NoToken => Status::unauthenticated("token missing"),
            Self::BadToken => Status::unauthenticated("invalid token"),
            Self::Expired => Status::unauthenticated("token expired"),
            Self::Scope(scope) => Status::permission_denied(format!("scope `{scope}` missing")),
            Self::Outage => Status::unavailable("the token cannot be checked now"),
        }
    }

    pub(super) fn response(&self, protocol: Protocol) -> Response<()> {
        if protocol == Protocol::Grpc {
            return self.status().into_http();
        }
        let (status, challenge) = match self {
            Self::NoToken => (StatusCode::UNAUTHORIZED, Some("Bearer")),
            Self::BadToken | Self::Expired => {
                (StatusCode::UNAUTHORIZED, Some(r#"Bearer error="invalid_token""#))
            }
            Self::Scope(_) => (StatusCode::FORBIDDEN, Some(r#"Bearer error="insufficient_scope""#)),
            Self::Outage => (StatusCode::SERVICE_UNAVAILABLE, None),
        };
        let mut response = Response::new(());
        *response.status_mut() = status;
        let challenge = challenge.map(|text| (WWW_AUTHENTICATE, HeaderValue::from_static(text)));
        response.headers_mut().extend(challenge);
        response
    }
}
