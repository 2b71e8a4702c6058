//! What a token endpoint's reply means.

use crate::source::reply::{Reply, seconds, text};
use crate::token::{CachedTokens, JwtTimes, SourceError};

/// Codes that say that this grant will never work. The first is the standard's; providers made up
/// the rest, or took them from other parts of it.
const REFUSALS: [&str; 14] = [
    "invalid_grant",
    "access_denied",
    "bad_refresh_token",
    "consent_required",
    "expired_token",
    "interaction_required",
    "invalid_refresh_token",
    "invalid_token",
    "login_required",
    "refresh_token_already_used",
    "refresh_token_expired",
    "refresh_token_not_found",
    "refresh_token_reused",
    "token_expired",
];

const OUTAGES: [&str; 4] =
    ["server_error", "slow_down", "temporarily_unavailable", "too_many_requests"];

pub(super) fn error_code(reply: &Reply) -> Option<&str> {
    text(&reply.json, "error").or_else(|| text(reply.json.get("error")?, "code"))
}

/// Fails if the reply is an error, under any status. Only a known refusal ends a login.
pub(super) fn check(reply: &Reply) -> Result<(), SourceError> {
    let among = |codes: &[&str], code: &str| codes.iter().any(|c| c.eq_ignore_ascii_case(code));
    let (class, code): (fn(String) -> SourceError, _) = match error_code(reply) {
        None if reply.status.is_success() => return Ok(()),
        None => return Err(reply.outage(&format!("HTTP {}, with no error code", reply.status))),
        // Auth0 is reported to say this of a wrong client secret.
        Some(code @ "access_denied") if reply.status == 401 => (SourceError::misconfigured, code),
        Some(code) if among(&REFUSALS, code) => (SourceError::rejected, code),
        Some(code) if among(&OUTAGES, code) => (SourceError::transient, code),
        Some(code) => (SourceError::misconfigured, code),
    };
    let description = text(&reply.json, "error_description").unwrap_or_default();
    Err(reply.error(class, &format!("{code}: {description}")))
}

/// `token_type` is not looked at: the layer's `HeaderFormat` decides how the token is sent.
pub(super) fn tokens(reply: &Reply, use_id_token: bool) -> Result<CachedTokens, SourceError> {
    check(reply)?;
    let key = if use_id_token { "id_token" } else { "access_token" };
    let (token, refresh_token) = (text(&reply.json, key), text(&reply.json, "refresh_token"));
    match (token, refresh_token) {
        (Some(_), _) => {}
        // The old refresh token may be spent, so the new one must reach the manager, which keeps it.
        (None, Some(_)) => tracing::warn!("the provider's reply has no {key}"),
        (None, None) if use_id_token && text(&reply.json, "access_token").is_some() => {
            let why = "the reply has no id_token; ask for the scope `openid`";
            return Err(reply.error(SourceError::misconfigured, why));
        }
        (None, None) => return Err(reply.outage(&format!("the reply is not JSON with an {key}"))),
    }
    let token = token.unwrap_or_default();
    // `expires_in` is about the access token. An ID token has times of its own.
    let own_times = use_id_token && JwtTimes::read(token).is_some();
    let lifetime = seconds(&reply.json, "expires_in").filter(|_| !own_times);
    Ok(CachedTokens::new(token)
        .with_refresh_token(refresh_token.unwrap_or_default())
        .with_lifetime(lifetime.unwrap_or_default()))
}
