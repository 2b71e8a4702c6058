//! A refresh, by whichever of Cognito's two operations the endpoint has.
//!
//! `GetTokensFromRefreshToken` comes first, because a pool that rotates refresh tokens takes no other.
//! Many emulators have only the older `REFRESH_TOKEN_AUTH`.

use serde_json::{Value, json};

use super::{CognitoSource, api};
use crate::source::TokenRequest;
use crate::source::reply::{Reply, text};
use crate::token::{SourceError, TokenErrorKind, unverified_claims};

/// The operation that last worked.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Flow {
    #[default]
    Unknown,
    GetTokens,
    RefreshTokenAuth,
}

/// Whether a reply says that the endpoint lacks the operation.
#[derive(PartialEq, Eq)]
enum Lacks {
    No,
    /// An error that is not Cognito's. moto answers so, and so does a gateway in trouble.
    Perhaps,
    Yes,
}

impl CognitoSource {
    pub(super) async fn refresh(
        &self,
        request: &TokenRequest,
        token: &str,
        device: Option<&str>,
    ) -> Result<Reply, SourceError> {
        let by_auth = || self.refresh_token_auth(request, token, device);
        if self.config.refresh_token_auth {
            return by_auth().await;
        }
        let known = *self.config.refresh_flow.lock();
        if known == Flow::RefreshTokenAuth {
            let reply = by_auth().await?;
            // The pool may have switched this flow off since, as rotation does.
            if matches!(failure(&reply), None | Some(TokenErrorKind::Unavailable)) {
                return Ok(reply);
            }
            let second = self.get_tokens(token, device).await?;
            return Ok(if lacks(&second) == Lacks::No { second } else { reply });
        }
        let first = self.get_tokens(token, device).await?;
        match (lacks(&first), known) {
            (Lacks::No, _) | (Lacks::Perhaps, Flow::GetTokens) => return Ok(first),
            _ => {}
        }
        let reply = by_auth().await?;
        match failure(&reply) {
            None => *self.config.refresh_flow.lock() = Flow::RefreshTokenAuth,
            Some(_) if lacks(&first) == Lacks::Yes => {}
            // A refusal ends the login, so rule out that the first error was a passing one.
            Some(TokenErrorKind::Refused) => {
                let again = self.get_tokens(token, device).await?;
                return Ok(if lacks(&again) == Lacks::No { again } else { reply });
            }
            Some(_) => return Ok(first),
        }
        Ok(reply)
    }

    async fn get_tokens(&self, token: &str, device: Option<&str>) -> Result<Reply, SourceError> {
        let body = with_device(json!({ "RefreshToken": token }), "DeviceKey", device);
        let reply =
            self.call_unchecked("GetTokensFromRefreshToken", self.with_secret(body)).await?;
        if failure(&reply).is_none() {
            *self.config.refresh_flow.lock() = Flow::GetTokens;
        }
        Ok(reply)
    }

    async fn refresh_token_auth(
        &self,
        request: &TokenRequest,
        token: &str,
        device: Option<&str>,
    ) -> Result<Reply, SourceError> {
        // This flow's hash is over the pool's own name for the user, which an e-mail alias is not.
        let claims = request.previous_token().and_then(unverified_claims).unwrap_or_default();
        let username = text(&claims, "cognito:username").or(text(&claims, "username"));
        let username = username.unwrap_or(self.username(request));
        let parameters = with_device(json!({ "REFRESH_TOKEN": token }), "DEVICE_KEY", device);
        self.initiate("REFRESH_TOKEN_AUTH", username, parameters).await
    }
}

fn with_device(mut body: Value, field: &str, device: Option<&str>) -> Value {
    if let Some(key) = device {
        body[field] = key.into();
    }
    body
}

fn failure(reply: &Reply) -> Option<TokenErrorKind> {
    api::check(reply).err().map(|error| error.kind())
}

fn lacks(reply: &Reply) -> Lacks {
    const NAMES: [&str; 4] = ["UnknownOperation", "InvalidAction", "Unsupported", "NotImplemented"];
    match (api::error_name(reply), reply.status.as_u16()) {
        (Some(name), _) if NAMES.iter().any(|start| name.starts_with(start)) => Lacks::Yes,
        (_, 501) => Lacks::Yes,
        (None | Some("InternalFailure"), 400 | 404 | 405 | 500) => Lacks::Perhaps,
        _ => Lacks::No,
    }
}
