//! Finds the token, and its expiry, in the JSON that a provider's command-line tool prints.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde_json::{Map, Value};

use crate::date::unix_seconds;

// Keys are compared in lower case, without `_` and `-`.
/// The first of these that has a value is the token.
const TOKEN: [&str; 5] = ["accesstoken", "token", "idtoken", "bearertoken", "authorizationtoken"];
/// Where the token is if not at the top: in an `ExecCredential`, or from `gcloud config config-helper`.
const WRAPPERS: [&str; 2] = ["status", "credential"];
const EXPIRY: [&str; 9] = [
    "expiration",
    "expirationtime",
    "expirationtimestamp",
    "expiresat",
    "expireson",
    "expiresontimestamp",
    "expiretime",
    "expiry",
    "tokenexpiry",
];
const LIFETIME: &str = "expiresin";

#[derive(Debug, PartialEq)]
pub(super) enum Fault {
    /// It starts like JSON, but is cut short or has other text around it.
    Malformed,
    NoToken,
}

/// Whether `text` is JSON, or tries to be. Digits alone are a token, and so is `{SHA}abc`.
pub(super) fn is_json(text: &str) -> bool {
    let text = text.trim();
    let opens_key = |rest: &str| rest.trim_start().starts_with(['"', '\'', '\\']);
    text.starts_with('"')
        || text.split('{').skip(1).any(opens_key)
        || text.starts_with(['{', '[']) && (text.contains(['"', ':']) || !text.contains(['}', ']']))
        || serde_json::from_str(text).is_ok_and(|json: Value| !json.is_number())
}

/// The token, and what is left of its life at `now` if the JSON says so.
pub(super) fn read(text: &str, now: SystemTime) -> Result<(String, Option<Duration>), Fault> {
    let json: Value = serde_json::from_str(text.trim()).map_err(|_| Fault::Malformed)?;
    let found = match &json {
        Value::String(token) => Some((token.as_str(), None)),
        Value::Object(top) => {
            let wrapped =
                WRAPPERS.iter().flat_map(|key| values(top, key)).flat_map(Value::as_object);
            std::iter::once(top)
                .chain(wrapped)
                .find_map(|object| Some((token(object)?, time_left(object, now))))
        }
        _ => None,
    };
    let (token, left) = found.filter(|(token, _)| !is_json(token)).ok_or(Fault::NoToken)?;
    Ok((token.to_owned(), left))
}

fn values<'a>(object: &'a Map<String, Value>, key: &'a str) -> impl Iterator<Item = &'a Value> {
    let matches = move |name: &str| name.replace(['_', '-'], "").eq_ignore_ascii_case(key);
    object.iter().filter(move |(name, _)| matches(name)).map(|(_, value)| value)
}

fn token(object: &Map<String, Value>) -> Option<&str> {
    let texts = TOKEN.iter().flat_map(|key| values(object, key)).filter_map(Value::as_str);
    texts.map(str::trim).find(|token| !token.is_empty())
}

/// The earliest expiry that is still ahead. One that cannot be read, such as the Azure CLI's local
/// time without a zone, is passed over.
fn time_left(object: &Map<String, Value>, now: SystemTime) -> Option<Duration> {
    let now = now.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64();
    let dates = EXPIRY.iter().flat_map(|key| values(object, key)).filter_map(unix_seconds);
    let lifetimes = values(object, LIFETIME)
        .filter_map(|value| value.as_f64().or_else(|| value.as_str()?.trim().parse().ok()));
    let left = dates.map(|date| date - now).chain(lifetimes).filter(|&seconds| seconds > 0.0);
    left.filter_map(|seconds| Duration::try_from_secs_f64(seconds).ok()).min()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;

    /// Ten minutes before 2024-07-03T09:46:40Z, which is 1720000000.
    fn now() -> SystemTime {
        UNIX_EPOCH + Duration::from_secs(1_719_999_400)
    }

    #[test]
    fn each_tool_gives_its_token_and_expiry() {
        for json in [
            r#"{"kind":"ExecCredential","spec":{},"status":{"token":"t","expirationTimestamp":"2024-07-03T01:46:40-08:00"}}"#,
            r#"{"accessToken":"t","expiresOn":"2024-07-03 09:40:00.000000","expires_on":1720000000,"tokenType":"Bearer"}"#,
            r#"{"credential":{"access_token":"t","id_token":"i","token_expiry":"2024-07-03T09:46:40Z"}}"#,
            r#"{"Token":"t","ExpiresOn":"2024-07-03T09:46:40+00:00"}"#,
            r#"{"token":"t","expiresOnTimestamp":1720000000000}"#,
            r#"{"access_token":"t","refresh_token":"r","expires_in":"600"}"#,
            r#"{"access_token":"t","expires_in":3600,"expiry":"2024-07-03T09:46:40.000Z"}"#,
            r#"{"access_token":"","token":null,"id_token":"t","expiration_time":1720000000}"#,
        ] {
            assert_eq!(
                read(json, now()),
                Ok(("t".into(), Some(Duration::from_secs(600)))),
                "{json}"
            );
        }
    }

    #[test]
    fn an_expiry_that_is_unclear_or_past_is_unknown() {
        for expiry in
            [json!("2024-07-03 09:46:40"), json!("0001-01-01T00:00:00Z"), json!(5), json!([])]
        {
            let json =
                json!({"accessToken": "t", "expiresOn": expiry, "expires_in": 0}).to_string();
            assert_eq!(read(&json, now()), Ok(("t".into(), None)), "{json}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_token_is_read_as_it_is_and_no_cut_of_the_json_is_a_token(
            token in "[A-Za-z0-9._~+/=-]{6,30}",
            key in "accessToken|access_token|ACCESS-TOKEN|Token|idToken",
            expiry in any::<f64>(),
            pretty: bool,
        ) {
            prop_assert!(!is_json(&token));
            let object = json!({key: token, "expires_at": expiry, "expires_in": expiry});
            for json in [json!(token), json!({"status": object}), object] {
                let text = if pretty { format!("{json:#}") } else { json.to_string() };
                prop_assert!(is_json(&text));
                prop_assert_eq!(&read(&text, now()).unwrap().0, &token);
                for cut in (1..text.len()).map(|end| &text[..end]) {
                    prop_assert!(is_json(cut) && read(cut, now()) == Err(Fault::Malformed), "{}", cut);
                }
            }
        }

        #[test]
        fn no_other_key_gives_a_token(key in "[a-z_]{0,4}|refresh_?[tT]oken|SessionToken", text: String) {
            let object = json!({key: text});
            for json in [json!([object]), json!({"status": object}), json!(object.to_string()), object] {
                let text = json.to_string();
                prop_assert!(is_json(&text) && read(&text, now()) == Err(Fault::NoToken), "{}", text);
            }
        }
    }
}
