//! A token that another program got, and hands over as plain text or in JSON.

use std::time::Duration;

use super::json_token::{self, Fault};
use crate::rt::wall_clock;
use crate::text;
use crate::token::{CachedTokens, JwtTimes, SourceError, Token};

/// How much is read: more than the longest token takes in UTF-16.
pub(super) const MAX_BYTES: u64 = 256 * 1024;

/// The token in `bytes`, which came from `origin`, to be used for `max_age` at most.
///
/// Its age is unknown, so a JWT counts by its date, not by its lifetime. A date that has passed says
/// that the other program is late or the clock is wrong, and the server will tell which.
pub(super) fn read(
    origin: &str,
    bytes: &[u8],
    max_age: Option<Duration>,
) -> Result<CachedTokens, SourceError> {
    let failed = |why: &str| SourceError::transient(format!("{origin}: {why}"));
    let text = text::decode(bytes).ok_or_else(|| failed("it is neither UTF-8 nor UTF-16"))?;
    let (text, stated) = match json_token::is_json(&text) {
        false => (text, None),
        true => json_token::read(&text, wall_clock()).map_err(|fault| match fault {
            Fault::Malformed => failed("its JSON is malformed, or has other text around it"),
            Fault::NoToken => SourceError::misconfigured(format!(
                "{origin}: its JSON has no token under a known key, such as `access_token`"
            )),
        })?,
    };
    let token = Token::new(text).map_err(|error| failed(&error.to_string()))?;
    let left = JwtTimes::read(token.expose())
        .and_then(|jwt| jwt.expires_at.duration_since(wall_clock()).ok());
    let lifetime = left.into_iter().chain(stated).chain(max_age).min();
    // With less, a program that hands out one token to its end would be asked in a loop.
    let lifetime = lifetime.map(|lifetime| lifetime.max(Duration::from_secs(1)));
    Ok(CachedTokens::new(token.expose()).with_lifetime(lifetime.unwrap_or_default()))
}

#[cfg(test)]
mod tests {
    use std::time::UNIX_EPOCH;

    use super::*;
    use crate::rt::test_clock;

    #[tokio::test(start_paused = true)]
    async fn a_jwt_lasts_to_its_date_or_the_maximum_age() {
        test_clock::set(UNIX_EPOCH + Duration::from_secs(1000));
        let left = |exp: u32, max_age: Option<u64>| {
            let token = JwtTimes::token(&format!(r#"{{"iat":0,"exp":{exp}}}"#));
            let tokens = read("test", token.as_bytes(), max_age.map(Duration::from_secs)).unwrap();
            Some(tokens.expires_at()?.duration_since(wall_clock()).unwrap().as_secs())
        };
        assert_eq!([left(1030, None), left(1030, Some(60))], [Some(30); 2]);
        assert_eq!([left(9000, Some(60)), left(900, Some(60))], [Some(60); 2]);
        assert_eq!([left(1000, None), left(9000, Some(0))], [Some(1); 2]);
    }
}
