//! Cognito's unsigned JSON calls, and what their errors mean.

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use hmac::{Hmac, KeyInit as _, Mac as _};
use http::Request;
use http::header::CONTENT_TYPE;
use http::request::Builder;
use secrecy::ExposeSecret as _;
use serde_json::{Value, json};
use sha2::Sha256;

use super::CognitoSource;
use crate::source::reply::{Reply, text};
use crate::token::SourceError;

/// Where in a request there are secrets.
const SECRETS: [&str; 14] = [
    "/AccessToken",
    "/AuthParameters/PASSWORD",
    "/AuthParameters/REFRESH_TOKEN",
    "/AuthParameters/SECRET_HASH",
    "/ChallengeResponses/ANSWER",
    "/ChallengeResponses/EMAIL_OTP_CODE",
    "/ChallengeResponses/PASSWORD_CLAIM_SECRET_BLOCK",
    "/ChallengeResponses/PASSWORD_CLAIM_SIGNATURE",
    "/ChallengeResponses/SECRET_HASH",
    "/ClientSecret",
    "/DeviceSecretVerifierConfig/PasswordVerifier",
    "/RefreshToken",
    "/Session",
    "/Token",
];

impl CognitoSource {
    pub(super) async fn call(&self, operation: &str, body: Value) -> Result<Reply, SourceError> {
        let (request, body) = self.request(operation, body);
        self.config.http.send(request, body.to_string(), &secrets(&body)).await
    }

    /// As [`call`](Self::call), but a reply comes back whatever its status.
    pub(super) async fn call_unchecked(
        &self,
        operation: &str,
        body: Value,
    ) -> Result<Reply, SourceError> {
        let (request, body) = self.request(operation, body);
        self.config.http.send_unchecked(request, body.to_string(), &secrets(&body)).await
    }

    fn request(&self, operation: &str, mut body: Value) -> (Builder, Value) {
        // An operation that takes an access token knows the client by that.
        if body.get("AccessToken").is_none() {
            body["ClientId"] = self.config.client_id.as_str().into();
        }
        let request = Request::post(self.url.clone())
            .header(CONTENT_TYPE, "application/x-amz-json-1.1")
            .header("x-amz-target", format!("AWSCognitoIdentityProviderService.{operation}"));
        (request, body)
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

    pub(super) async fn answer(
        &self,
        challenge: &Reply,
        username: &str,
        mut responses: Value,
    ) -> Result<Reply, SourceError> {
        responses["USERNAME"] = username.into();
        let responses = self.with_hash(username, responses);
        let name = &challenge.json["ChallengeName"];
        let mut body = json!({ "ChallengeName": name, "ChallengeResponses": responses });
        if let Some(session) = text(&challenge.json, "Session") {
            body["Session"] = session.into();
        }
        self.call("RespondToAuthChallenge", body).await
    }

    /// Adds the client's secret as the newer operations take it: as it is.
    pub(super) fn with_secret(&self, mut body: Value) -> Value {
        if let Some(secret) = &self.config.client_secret {
            body["ClientSecret"] = secret.expose_secret().into();
        }
        body
    }

    /// Adds proof of the client's secret as the older operations take it.
    fn with_hash(&self, username: &str, mut parameters: Value) -> Value {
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

fn secrets(body: &Value) -> Vec<&str> {
    SECRETS.iter().filter_map(|at| body.pointer(at)?.as_str()).collect()
}

/// The error's name, without its namespace and without `Exception`.
pub(super) fn error_name(reply: &Reply) -> Option<&str> {
    let name = text(&reply.json, "__type")?.split(':').next()?.rsplit('#').next()?;
    Some(name.trim_end_matches("Exception"))
}

pub(super) fn check(reply: &Reply) -> Result<(), SourceError> {
    reply.check_status()?;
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
