//! The text fields of a request's body, in JSON or a form.

use axum::body::Body;
use futures_util::TryStreamExt as _;
use http::StatusCode;
use serde_json::{Map, Value};

use crate::text;

pub(super) const MAX_BODY: usize = 64 * 1024;

/// A status and a message that quotes nothing of the body.
pub(super) type Malformed = (StatusCode, String);

pub(super) async fn read<const N: usize>(
    body: Body,
    names: [&str; N],
) -> Result<[String; N], Malformed> {
    let (mut chunks, mut bytes) = (body.into_data_stream(), Vec::new());
    while let Some(chunk) = chunks.try_next().await.map_err(|_| bad("the body was cut short"))? {
        if bytes.len() + chunk.len() > MAX_BODY {
            return Err((
                StatusCode::PAYLOAD_TOO_LARGE,
                "the body is larger than 64 KiB".to_owned(),
            ));
        }
        bytes.extend_from_slice(&chunk);
    }
    parse(&bytes, names)
}

/// The content decides, not its type: `curl -d` calls JSON a form.
fn parse<const N: usize>(bytes: &[u8], names: [&str; N]) -> Result<[String; N], Malformed> {
    let text = text::decode(bytes).ok_or_else(|| bad("the body is not UTF-8"))?;
    let mut fields = Map::new();
    if text.trim_start().starts_with(['{', '[']) {
        fields = serde_json::from_str(&text).map_err(|_| bad("the body is not a JSON object"))?;
    } else {
        for (name, value) in form_urlencoded::parse(text.trim_end_matches(['\r', '\n']).as_bytes())
        {
            if names.contains(&&*name) && fields.insert(name.to_string(), value.into()).is_some() {
                return Err(bad(&format!("`{name}` is given twice")));
            }
        }
    }
    let mut values = [const { String::new() }; N];
    for (name, value) in names.into_iter().zip(&mut values) {
        let Some(Value::String(text)) = fields.remove(name) else {
            return Err(bad(&format!("`{name}` is missing, or not a string")));
        };
        *value = text;
    }
    Ok(values)
}

fn bad(why: &str) -> Malformed {
    (StatusCode::BAD_REQUEST, why.to_owned())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn any_text_arrives_as_it_was_sent(text: String) {
            let json = serde_json::json!({ "a": text, "other": 1 }).to_string();
            let form = form_urlencoded::Serializer::new(String::new()).append_pair("a", &text).finish();
            for body in [json, form] {
                prop_assert_eq!(parse(body.as_bytes(), ["a"]), Ok([text.clone()]));
            }
        }

        #[test]
        fn noise_is_a_bad_request(bytes: Vec<u8>) {
            prop_assert_eq!(parse(&bytes, ["password"]).unwrap_err().0, StatusCode::BAD_REQUEST);
        }
    }
}
