//! When a token expires, and when to refresh it.

use std::time::{Duration, SystemTime};

use crate::token::{CachedTokens, JwtTimes};

/// A date this close on a token that was just issued says more about the local clock than about the
/// token.
const MIN_CREDIBLE: Duration = Duration::from_secs(1);

/// The largest share of the margin that chance takes off it.
const JITTER: f64 = 0.1;

/// A program that ends during a refresh loses a login whose refresh token rotates. So for this long after
/// it has loaded a login, a manager starts no refresh that no call waits for.
pub(crate) const SHORT_PROGRAM: Duration = Duration::from_secs(10);

/// Settles the expiry of tokens that a source gave `now`, after `previous`.
///
/// Lifetimes come before dates, because they hold on a wrong clock. A date that has passed already
/// is dropped: believing it would refresh in a loop.
pub(crate) fn issued(
    tokens: CachedTokens,
    previous: Option<&CachedTokens>,
    now: SystemTime,
) -> CachedTokens {
    let stated = tokens.expires_at().and_then(|date| {
        let Some(lifetime) = tokens.issued_at().and_then(|at| date.duration_since(at).ok()) else {
            return until(date, now);
        };
        Some(date.duration_since(now).map_or(lifetime, |left| left.min(lifetime)))
    });
    let same = previous.filter(|own| stated.is_none() && own.id_token() == tokens.id_token());
    if let Some(at) = same.and_then(CachedTokens::expires_at).filter(|&at| at > now) {
        // A source with a cache gives the same JWT until it ends. Each early refresh comes halfway there.
        let issued_at = if until(at, now).is_some() { now } else { at };
        return tokens.with_issued_at(issued_at).with_expires_at(at);
    }
    let left = stated.or_else(|| left_of_jwt(&tokens, previous, now));
    let tokens = tokens.with_issued_at(now);
    match left.filter(|left| !left.is_zero()).and_then(|left| now.checked_add(left)) {
        Some(expires_at) => tokens.with_expires_at(expires_at),
        None => tokens.without_expiry(),
    }
}

fn until(date: SystemTime, now: SystemTime) -> Option<Duration> {
    date.duration_since(now).ok().filter(|&left| left >= MIN_CREDIBLE)
}

/// A JWT that seems old comes from a cache, or our clock is ahead. Its `exp` is believed, but it can be
/// no older than the time since the source still gave an earlier one. So a wrong clock causes no loop.
fn left_of_jwt(
    tokens: &CachedTokens,
    previous: Option<&CachedTokens>,
    now: SystemTime,
) -> Option<Duration> {
    let jwt = JwtTimes::read(tokens.id_token())?;
    let (lifetime, by_date) = (jwt.lifetime(), until(jwt.expires_at, now));
    let Some((lifetime, by_date)) = lifetime.zip(by_date) else { return lifetime.or(by_date) };
    let oldest = previous
        .filter(|own| {
            JwtTimes::read(own.id_token()).is_some_and(|own| own.issued_at < jwt.issued_at)
        })
        .and_then(|own| now.duration_since(own.issued_at()?).ok());
    Some(by_date.max(lifetime.saturating_sub(oldest.unwrap_or(lifetime))).min(lifetime))
}

/// Settles the expiry of tokens of unknown age, from the store or the application.
pub(crate) fn found(tokens: CachedTokens, now: SystemTime) -> CachedTokens {
    match (tokens.expires_at(), tokens.issued_at(), JwtTimes::read(tokens.id_token())) {
        // The clock has gone back, or the writer's is ahead. No more than the whole lifetime can be left.
        (Some(expiry), Some(issue), _) if issue > now => {
            let lifetime = expiry.duration_since(issue).unwrap_or_default();
            tokens.with_issued_at(now).with_expires_at(now + lifetime)
        }
        // With a time of issue, a manager has judged the JWT already, and did not believe it.
        (None, None, Some(jwt)) => tokens.with_expires_at(jwt.expires_at),
        _ => tokens,
    }
}

/// When the background refresh is due. `chance` is between 0 and 1.
pub(crate) fn refresh_at(
    tokens: &CachedTokens,
    margin: Duration,
    now: SystemTime,
    chance: f64,
) -> Option<SystemTime> {
    let expires_at = tokens.expires_at()?;
    let lifetime = expires_at.duration_since(tokens.issued_at().unwrap_or(now)).unwrap_or_default();
    expires_at.checked_sub(margin.min(lifetime / 2).mul_f64(1.0 - JITTER * chance))
}

/// The soonest early refresh of a token that the program found in its store at the start: about halfway to
/// the expiry. The spread keeps it from meeting the end of a program that always runs equally long.
pub(crate) fn put_off(expires_at: SystemTime, now: SystemTime, chance: f64) -> SystemTime {
    let left = expires_at.duration_since(now).unwrap_or_default();
    now + SHORT_PROGRAM.max(left.mul_f64(0.5 - JITTER * chance))
}

#[cfg(test)]
mod tests {
    use std::time::UNIX_EPOCH;

    use super::*;

    const NOW: u64 = 10_000;

    fn at(seconds: u64) -> SystemTime {
        UNIX_EPOCH + Duration::from_secs(seconds)
    }

    fn jwt(claims: &str) -> CachedTokens {
        CachedTokens::new(JwtTimes::token(claims))
    }

    fn expiry(tokens: CachedTokens) -> Option<SystemTime> {
        issued(tokens, None, at(NOW)).expires_at()
    }

    #[test]
    fn a_stated_lifetime_comes_before_the_jwt() {
        let tokens =
            jwt(r#"{"iat":0,"exp":900}"#).with_issued_at(at(NOW)).with_expires_at(at(NOW + 60));
        assert_eq!(expiry(tokens), Some(at(NOW + 60)));
    }

    #[test]
    fn lifetimes_hold_on_a_wrong_clock() {
        assert_eq!(expiry(jwt(r#"{"iat":100,"exp":160}"#)), Some(at(NOW + 60)));
        assert_eq!(expiry(jwt(r#"{"iat":90000,"exp":90060}"#)), Some(at(NOW + 60)));
        for start in [100, 90_000] {
            let tokens =
                CachedTokens::new("a").with_issued_at(at(start)).with_expires_at(at(start + 60));
            assert_eq!(expiry(tokens), Some(at(NOW + 60)));
        }
    }

    #[test]
    fn a_date_counts_only_while_it_lies_ahead() {
        assert_eq!(expiry(jwt(r#"{"exp":10001}"#)), Some(at(NOW + 1)));
        assert_eq!(expiry(jwt(r#"{"exp":10000.5}"#)), None);
        assert_eq!(expiry(jwt(r#"{"iat":5,"exp":5}"#)), None);
        assert_eq!(expiry(CachedTokens::new("a").with_expires_at(at(NOW + 5))), Some(at(NOW + 5)));
        assert_eq!(expiry(CachedTokens::new("a").with_expires_at(at(NOW - 5))), None);
        assert_eq!(expiry(CachedTokens::new("a")), None);
    }

    #[test]
    fn a_found_jwt_expires_at_its_date() {
        let tokens = jwt(r#"{"iat":100,"exp":160}"#);
        assert_eq!(found(tokens.clone(), at(NOW)).expires_at(), Some(at(160)));
        assert_eq!(found(tokens.with_issued_at(at(NOW)), at(NOW)).expires_at(), None);
    }

    #[test]
    fn a_token_from_the_future_has_no_more_than_its_lifetime_left() {
        let tokens =
            CachedTokens::new("a").with_issued_at(at(NOW + 500)).with_expires_at(at(NOW + 560));
        assert_eq!(found(tokens, at(NOW)).expires_at(), Some(at(NOW + 60)));
    }

    #[test]
    fn the_margin_is_at_most_half_the_lifetime() {
        let due = |lifetime, chance| {
            let tokens = CachedTokens::new("a").with_issued_at(at(0)).with_expires_at(at(lifetime));
            refresh_at(&tokens, Duration::from_secs(300), at(1), chance).unwrap()
        };
        assert_eq!(due(3600, 0.0), at(3300));
        assert_eq!(due(3600, 1.0), at(3330));
        assert_eq!(due(60, 0.0), at(30));
    }
}
