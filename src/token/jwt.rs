use std::time::{Duration, SystemTime, UNIX_EPOCH};

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::Value;

pub(crate) fn unverified_claims(token: &str) -> Option<Value> {
    let mut parts = token.split('.');
    let (Some(payload), Some(_), None) = (parts.nth(1), parts.next(), parts.next()) else {
        return None;
    };
    serde_json::from_slice(&URL_SAFE_NO_PAD.decode(payload.trim_end_matches('=')).ok()?).ok()
}

/// The times that a JWT claims. Nothing is verified: they only plan the next refresh.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct JwtTimes {
    pub(crate) issued_at: Option<SystemTime>,
    pub(crate) expires_at: SystemTime,
}

impl JwtTimes {
    /// `None` unless `token` is a JWT with an `exp`.
    pub(crate) fn read(token: &str) -> Option<Self> {
        let claims = unverified_claims(token)?;
        let time = |name: &str| {
            UNIX_EPOCH.checked_add(Duration::try_from_secs_f64(claims.get(name)?.as_f64()?).ok()?)
        };
        Some(Self { issued_at: time("iat"), expires_at: time("exp")? })
    }

    pub(crate) fn lifetime(&self) -> Option<Duration> {
        self.expires_at.duration_since(self.issued_at?).ok()
    }

    #[cfg(test)]
    pub(crate) fn token(claims: &str) -> String {
        format!("e30.{}.sig", URL_SAFE_NO_PAD.encode(claims))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_the_times() {
        let times = JwtTimes::read(&JwtTimes::token(r#"{"iat":100,"exp":160.5}"#)).unwrap();
        assert_eq!(times.expires_at, UNIX_EPOCH + Duration::from_millis(160_500));
        assert_eq!(times.lifetime(), Some(Duration::from_millis(60_500)));
    }

    proptest::proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn no_claims_panic_or_give_a_time_before_1970(
            iat in proptest::num::f64::ANY,
            exp in "-?[0-9]{1,20}(\\.[0-9]|e-?[0-9]{1,3})?|.{0,5}",
            noise in "[A-Za-z0-9_=.-]{0,20}|.{0,9}",
        ) {
            for token in [JwtTimes::token(&format!(r#"{{"iat":{iat:e},"exp":{exp}}}"#)), noise] {
                let Some(times) = JwtTimes::read(&token) else { continue };
                let since_1970 = times.expires_at.duration_since(UNIX_EPOCH).unwrap();
                proptest::prop_assert!(times.lifetime() <= Some(since_1970));
            }
        }
    }

    #[test]
    fn anything_else_has_no_times() {
        for claims in ["{}", "[]", r#"{"exp":-1}"#, r#"{"exp":1e300}"#, r#"{"exp":"soon"}"#] {
            assert_eq!(JwtTimes::read(&JwtTimes::token(claims)), None, "{claims}");
        }
        assert_eq!(JwtTimes::read("opaque"), None);
        assert_eq!(JwtTimes::read(&(JwtTimes::token(r#"{"exp":1}"#) + ".a.b")), None);
    }
}
