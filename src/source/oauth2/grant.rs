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

/// Codes that blame the client's set-up, whatever grant it brought.
const CLIENT_FAULTS: [&str; 5] = [
    "invalid_client",
    "invalid_resource",
    "invalid_target",
    "unauthorized_client",
    "unsupported_grant_type",
];

/// Where providers put an error's code, as JSON pointers. The first two count under HTTP 200 too.
const CODES: [&str; 6] =
    ["/error", "/error/code", "/error_code", "/errorCode", "/ErrorCode", "/code"];

const DESCRIPTIONS: [&str; 8] = [
    "/error_description",
    "/errorSummary",
    "/errorMessage",
    "/error/message",
    "/Error",
    "/msg",
    "/message",
    "/detail",
];

fn among(codes: &[&str], code: &str) -> bool {
    codes.iter().any(|known| known.eq_ignore_ascii_case(code))
}

fn texts<'a>(reply: &'a Reply, places: &'a [&str]) -> impl Iterator<Item = &'a str> {
    let found = places.iter().filter_map(|place| reply.json.pointer(place)?.as_str());
    found.filter(|text| !text.trim().is_empty())
}

fn is_known(code: &str) -> bool {
    [&REFUSALS[..], &OUTAGES, &CLIENT_FAULTS].iter().any(|codes| among(codes, code))
}

/// The reply's error code. Of several, one that we know is preferred.
pub(super) fn error_code(reply: &Reply) -> Option<&str> {
    let places = if reply.status.is_success() { &CODES[..2] } else { &CODES };
    texts(reply, places).find(|code| is_known(code)).or_else(|| texts(reply, places).next())
}

/// The error in the provider's words.
fn words(reply: &Reply) -> String {
    let description = texts(reply, &DESCRIPTIONS).next().unwrap_or_default();
    match error_code(reply) {
        Some(code) => format!("{code}: {description}"),
        None => format!("HTTP {}, with no error code: {description}", reply.status),
    }
}

/// Fails if the reply is an error, under any status. Only a known refusal ends a login.
pub(super) fn check(reply: &Reply) -> Result<(), SourceError> {
    reply.check_status()?;
    let class: fn(String) -> SourceError = match error_code(reply) {
        None if reply.status.is_success() => return Ok(()),
        None => SourceError::transient,
        // Auth0 is reported to say this of a wrong client secret.
        Some("access_denied") if reply.status == 401 => SourceError::misconfigured,
        Some(code) if among(&REFUSALS, code) => SourceError::rejected,
        Some(code) if among(&OUTAGES, code) => SourceError::transient,
        Some(_) => SourceError::misconfigured,
    };
    Err(reply.error(class, &words(reply)))
}

/// As [`check`], for the reply to a refresh. Providers have too many words for a dead refresh token
/// to list, so any HTTP 400 that no known code explains may mean one.
pub(super) fn check_refresh(reply: &Reply) -> Result<(), SourceError> {
    if reply.status == 400 && !error_code(reply).is_some_and(is_known) {
        return Err(reply.error(SourceError::probably_rejected, &words(reply)));
    }
    check(reply)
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
