//! Cognito's unsigned JSON calls, and what their errors mean.

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use hmac::{Hmac, KeyInit as _, Mac as _};
use http::Request;
use http::header::CONTENT_TYPE;
use secrecy::ExposeSecret as _;
use serde_json::{Value, json};
use sha2::Sha256;

use super::CognitoSource;
use crate::source::reply::{Reply, text};
use crate::token::SourceError;

/// Where in a request there are secrets.
const SECRETS: [&str; 10] = [
    "/AuthParameters/PASSWORD",
    "/AuthParameters/REFRESH_TOKEN",
    "/AuthParameters/SECRET_HASH",
    "/ChallengeResponses/ANSWER",
    "/ChallengeResponses/EMAIL_OTP_CODE",
    "/ChallengeResponses/SECRET_HASH",
    "/ClientSecret",
    "/RefreshToken",
    "/Session",
    "/Token",
];

impl CognitoSource {
    pub(super) async fn call(
        &self,
        operation: &str,
        mut body: Value,
    ) -> Result<Reply, SourceError> {
        body["ClientId"] = self.config.client_id.as_str().into();
        let request = Request::post(self.url.clone())
            .header(CONTENT_TYPE, "application/x-amz-json-1.1")
            .header("x-amz-target", format!("AWSCognitoIdentityProviderService.{operation}"));
        let secrets: Vec<_> = SECRETS.iter().filter_map(|at| body.pointer(at)?.as_str()).collect();
        self.config.http.send(request, body.to_string(), &secrets).await
    }

    pub(super) async fn initiate(
        &self,
        flow: &str,
        username: &str,
        parameters: Value,
    ) -> Result<Reply, SourceError> {
        let parameters = self.with_hash(username, parameters);
        self.call("InitiateAuth", json!({ "AuthFlow": flow, "AuthParameters": parameters })).await
    }

    /// Adds the client's secret as the newer operations take it: as it is.
    pub(super) fn with_secret(&self, mut body: Value) -> Value {
        if let Some(secret) = &self.config.client_secret {
            body["ClientSecret"] = secret.expose_secret().into();
        }
        body
    }

    /// Adds proof of the client's secret as the older operations take it.
    pub(super) fn with_hash(&self, username: &str, mut parameters: Value) -> Value {
        if let Some(secret) = &self.config.client_secret {
            let mac = Hmac::<Sha256>::new_from_slice(secret.expose_secret().as_bytes())
                .expect("HMAC takes a key of any length")
                .chain_update(username)
                .chain_update(&self.config.client_id);
            parameters["SECRET_HASH"] = STANDARD.encode(mac.finalize().into_bytes()).into();
        }
        parameters
    }
}

/// The error's name, without its namespace and without `Exception`.
pub(super) fn error_name(reply: &Reply) -> Option<&str> {
    let name = text(&reply.json, "__type")?.split(':').next()?.rsplit('#').next()?;
    Some(name.trim_end_matches("Exception"))
}

pub(super) fn check(reply: &Reply) -> Result<(), SourceError> {
    let message = text(&reply.json, "message").or(text(&reply.json, "Message")).unwrap_or_default();
    let Some(name) = error_name(reply) else {
        let status = reply.status;
        return status
            .is_success()
            .then_some(())
            .ok_or_else(|| reply.outage(&format!("HTTP {status}")));
    };
    let class: fn(String) -> SourceError = match name {
        // One name covers a bad token and a bad client secret. The second must not end the login.
        "NotAuthorized" if message.to_ascii_lowercase().contains("secret") => {
            SourceError::misconfigured
        }
        "NotAuthorized"
        | "RefreshTokenReuse"
        | "UserNotFound"
        | "UserNotConfirmed"
        | "PasswordResetRequired"
        | "CodeMismatch"
        | "ExpiredCode"
        | "TooManyFailedAttempts" => SourceError::rejected,
        "TooManyRequests" | "InternalError" | "LimitExceeded" | "Throttling" | "Forbidden"
        | "ServiceUnavailable" | "UnexpectedLambda" => SourceError::transient,
        _ => SourceError::misconfigured,
    };
    Err(reply.error(class, &format!("{name}: {message}")))
}
