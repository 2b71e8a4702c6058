//! One account's tokens as JSON. Every shipped store keeps them in this form, for good.
//!
//! `docs/formats.md` describes it. The first release, and the Python client `quilt-hp-python`, read a
//! logout's mark as an ordinary expired entry. `issued_at` tells other processes the token's lifetime,
//! so that they do not refresh a short-lived token too early.

mod facts;

use std::fmt::Write as _;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde_json::{Map, Value};

use crate::date::unix_seconds as seconds;
use crate::token::{BoxError, CachedTokens};

/// The year 3000. The format demands a number, so this one stands for "unknown".
const NO_EXPIRY: f64 = 32_503_680_000.0;

const ID_TOKEN: &str = "id_token";
const REFRESH_TOKEN: &str = "refresh_token";
const EXPIRES_AT: &str = "expires_at";
const ISSUED_AT: &str = "issued_at";
const ROTATES: &str = "rotates";
const DEVICE_KEY: &str = "device_key";
const FACTS: &str = "facts";

/// The keys that are ours to write.
pub(super) const KEYS: [&str; 7] =
    [ID_TOKEN, REFRESH_TOKEN, EXPIRES_AT, ISSUED_AT, ROTATES, DEVICE_KEY, FACTS];

pub(super) fn fields(tokens: &CachedTokens) -> Map<String, Value> {
    let seconds = |at: SystemTime| at.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64();
    let values = [
        Some(tokens.id_token().into()),
        Some(tokens.refresh_token().unwrap_or_default().into()),
        Some(tokens.expires_at().map_or(NO_EXPIRY, seconds).into()),
        tokens.issued_at().map(|at| seconds(at).into()),
        tokens.rotation_seen().then_some(true.into()),
        tokens.device_key().map(Value::from),
        facts::write(tokens),
    ];
    KEYS.into_iter().zip(values).filter_map(|(key, value)| Some((key.to_owned(), value?))).collect()
}

impl CachedTokens {
    /// The tokens and all that is known of them, as ASCII text for a [store](crate::store) to keep.
    ///
    /// The text holds the tokens, so keep it secret. Treat it as opaque: later releases read it, and
    /// may add to it.
    ///
    /// If an earlier release refreshes a shared login, the login loses its extra values. If it logs out
    /// of a token file, access tokens for other audiences stay in the file, unused, until this release
    /// saves the account.
    ///
    /// ```
    /// use tonic_reauth::CachedTokens;
    ///
    /// let text = CachedTokens::new("id").with_refresh_token("refresh").to_entry();
    /// assert_eq!(CachedTokens::from_entry(&text)?.refresh_token(), Some("refresh"));
    /// # Ok::<_, tonic_reauth::BoxError>(())
    /// ```
    pub fn to_entry(&self) -> String {
        ascii(&Value::Object(fields(self)).to_string())
    }

    /// Reads what [`to_entry`](Self::to_entry) wrote.
    ///
    /// # Errors
    ///
    /// If `entry` is some other text, or is cut short. The error does not quote it.
    pub fn from_entry(entry: &str) -> Result<Self, BoxError> {
        read(entry).ok_or_else(|| "the stored text is not a whole token entry".into())
    }
}

/// `None` unless `json` is an entry.
pub(super) fn read(json: &str) -> Option<CachedTokens> {
    from_fields(&serde_json::from_str(json).ok()?)
}

fn from_fields(entry: &Map<String, Value>) -> Option<CachedTokens> {
    let field = |key| entry.get(key).filter(|value| !value.is_null());
    let text = |key| field(key).map_or(Some(""), Value::as_str);
    entry.get(ID_TOKEN).or(entry.get(REFRESH_TOKEN))?;
    let mut tokens = CachedTokens::new(text(ID_TOKEN)?).with_refresh_token(text(REFRESH_TOKEN)?);
    // An expiry that cannot be read counts as past: that costs one refresh, and no login.
    let expiry = field(EXPIRES_AT).map(|value| seconds(value).unwrap_or_default());
    if let Some(expiry) = expiry.filter(|&expiry| expiry < NO_EXPIRY) {
        tokens = tokens.with_expires_at(time(expiry));
    }
    if let Some(issue) = field(ISSUED_AT).and_then(seconds).filter(|&issue| issue < NO_EXPIRY) {
        tokens = tokens.with_issued_at(time(issue));
    }
    if field(ROTATES).and_then(Value::as_bool) == Some(true) {
        tokens = tokens.with_rotation_seen();
    }
    if let Some(json) = field(FACTS) {
        tokens = facts::read(json, tokens);
    }
    Some(tokens.with_device_key(text(DEVICE_KEY).unwrap_or_default()))
}

/// Whether the entry has an expiry that [`read`] could only count as past.
#[cfg(feature = "file")]
pub(super) fn has_unclear_expiry(json: &str) -> bool {
    let entry: Value = serde_json::from_str(json).unwrap_or_default();
    !entry[EXPIRES_AT].is_null() && seconds(&entry[EXPIRES_AT]).is_none()
}

/// If `key` is the expiry, a number for it that JSON can hold. To Python, `NaN` never comes.
#[cfg(feature = "file")]
pub(super) fn finite_expiry(key: &str, seconds: f64) -> Option<f64> {
    let seconds = if seconds.is_nan() { NO_EXPIRY } else { seconds.clamp(0.0, NO_EXPIRY) };
    (key == EXPIRES_AT).then_some(seconds)
}

fn time(seconds: f64) -> SystemTime {
    UNIX_EPOCH + Duration::try_from_secs_f64(seconds).unwrap_or_default()
}

/// The same JSON in ASCII alone, which reads alike in any code page and can be cut at any byte.
pub(super) fn ascii(json: &str) -> String {
    let mut ascii = String::with_capacity(json.len());
    for unit in json.encode_utf16() {
        match u8::try_from(unit).ok().filter(u8::is_ascii) {
            Some(byte) => ascii.push(byte.into()),
            None => _ = write!(ascii, "\\u{unit:04x}"),
        }
    }
    ascii
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn expiry(json: &str) -> Option<SystemTime> {
        read(&format!(r#"{{"id_token":"a","expires_at":{json}}}"#)).unwrap().expires_at()
    }

    #[test]
    fn the_three_keys_are_always_written() {
        let json = Value::Object(fields(&CachedTokens::new("a"))).to_string();
        assert_eq!(json, r#"{"expires_at":32503680000.0,"id_token":"a","refresh_token":""}"#);
    }

    #[test]
    fn a_rotation_that_was_seen_is_kept() {
        let json = Value::Object(fields(&CachedTokens::new("a").with_rotation_seen())).to_string();
        assert!(json.ends_with(r#""rotates":true}"#) && read(&json).unwrap().rotation_seen());
        assert!(!read(&json.replace("true", "false")).unwrap().rotation_seen());
    }

    #[test]
    fn an_expiry_is_a_date_or_unknown_or_past() {
        for json in ["1720000000", "1720000000.0", "1.72e9", "1720000000000", r#"" 1720000000 ""#] {
            assert_eq!(expiry(json), Some(time(1_720_000_000.0)), "{json}");
        }
        for json in ["null", "32503680000", "1e300", r#""inf""#] {
            assert_eq!(expiry(json), None, "{json}");
        }
        for json in ["0", "-5", r#""soon""#, r#""NaN""#, "[]"] {
            assert_eq!(expiry(json), Some(UNIX_EPOCH), "{json}");
        }
    }

    #[cfg(feature = "file")]
    #[test]
    fn a_date_is_read_only_with_its_zone() {
        for date in [
            "2024-07-03T09:46:40Z",
            "2024-07-03T11:46:40.000+02:00",
            "2024-07-03 09:46:40+00:00",
            "2024-07-03T04:46:40-0500",
            "2024-07-03 11:46:40 +0200",
            "2024-07-03 09:46:40 UTC",
            "2024-07-03 09:46:40 +0000 UTC",
            "20240703T094640Z",
            "Wed, 03 Jul 2024 09:46:40 GMT",
        ] {
            assert_eq!(expiry(&format!("{date:?}")), Some(time(1_720_000_000.0)), "{date}");
        }
        for date in ["2024-07-03T09:46:40", "2024-07-03 09:46:40.5", "2024-07-03", "03/07/2024"] {
            assert_eq!(expiry(&format!("{date:?}")), Some(UNIX_EPOCH), "{date}");
        }
        assert_eq!(expiry(r#""9999-12-31T23:59:59Z""#), None);
    }

    #[test]
    fn other_json_is_no_entry() {
        for json in ["2", "{}", r#"{"theme":"dark"}"#, r#"{"id_token":7}"#] {
            assert!(read(json).is_none(), "{json}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn what_is_written_is_read(id: String, refresh: String, times: [Option<u32>; 2]) {
            let [issue, expiry] = times.map(|at| at.map(|at| time(at.into())));
            let mut tokens = CachedTokens::new(id).with_refresh_token(refresh);
            tokens = issue.into_iter().fold(tokens, CachedTokens::with_issued_at);
            tokens = expiry.into_iter().fold(tokens, CachedTokens::with_expires_at);
            let json = tokens.to_entry();
            prop_assert!(CachedTokens::from_entry(&json[..json.len() - 1]).is_err());
            let back = CachedTokens::from_entry(&json).unwrap();
            prop_assert!(json.is_ascii() && back.same_tokens(&tokens));
            prop_assert_eq!((back.issued_at(), back.expires_at()), (issue, expiry));
        }

        #[test]
        fn no_time_costs_the_refresh_token(number in any::<f64>(), text: String) {
            for value in [Value::from(number), Value::from(text)] {
                let json = format!(r#"{{"refresh_token":"r","expires_at":{value},"issued_at":{value}}}"#);
                let tokens = read(&json).unwrap();
                prop_assert_eq!(tokens.refresh_token(), Some("r"));
            }
        }

        #[cfg(feature = "file")]
        #[test]
        fn an_expiry_is_unclear_just_if_it_is_read_as_past_for_want_of_a_time(
            clear in r#"null|[1-9]{1,13}(\.5)?|" ?[1-9]{1,10}"|"20[0-9]{2}-07-03T09:46:40Z""#,
            unclear in r#"true|\[[0-9]?\]|\{\}|"(NaN|[g-m ]{0,5}|20[0-9]{2}-07-03( 09:46:40)?)""#,
        ) {
            for (json, is_unclear) in [(clear, false), (unclear, true)] {
                let entry = format!(r#"{{"id_token":"a","issued_at":"soon","expires_at":{json}}}"#);
                prop_assert_eq!(has_unclear_expiry(&entry), is_unclear, "{}", json);
                prop_assert_eq!(expiry(&json) == Some(UNIX_EPOCH), is_unclear, "{}", json);
            }
        }
    }
}
