use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD, URL_SAFE};
use proptest::prelude::*;

use super::*;

/// Each line of `text` is a header of its own.
fn headers(text: &str) -> HeaderMap {
    let line = |line: &str| http::HeaderValue::from_bytes(line.as_bytes()).unwrap();
    text.lines().map(|own| (WWW_AUTHENTICATE, line(own))).collect()
}

/// Which of some statuses are rejections with this challenge.
fn rejections(challenge: &str, classifier: fn(u16) -> bool) -> Vec<u16> {
    let rejects = |&status: &u16| {
        let status = StatusCode::from_u16(status).unwrap();
        is_rejection(status, &headers(challenge), |own| classifier(own.as_u16()))
    };
    [200, 302, 400, 401, 403, 500].into_iter().filter(rejects).collect()
}

#[test]
fn the_bearer_challenge_corrects_the_status() {
    for (challenge, expected) in [
        ("", &[401][..]),
        (r#"Bearer realm="a""#, &[401]),
        (r#"Bearer error="invalid_request""#, &[401]),
        (r#"Bearer error="insufficient_scope", scope="a b""#, &[]),
        ("bearer ERROR=Insufficient_User_Authentication max_age=5", &[]),
        (r#"Bearer error="invalid_token", error_description="é""#, &[400, 401, 403]),
        (r#"Bearer realm="", error="insufficient_claims""#, &[400, 401, 403]),
        (r#"Negotiate YWI=, Basic realm="a", Bearer error="insufficient_scope""#, &[]),
        ("Basic realm=\"a\nBearer error=insufficient_scope", &[]),
        ("Bearer realm=a\nerror=insufficient_scope", &[]),
        (r#"Bearer realm="a", DPoP error="insufficient_scope""#, &[401]),
        (r#"Bearer error_description="no \"error=insufficient_scope\", this""#, &[401]),
    ] {
        assert_eq!(rejections(challenge, |status| status == 401), expected, "{challenge}");
    }
}

#[test]
fn a_classifier_keeps_the_statuses_that_it_adds_and_those_that_it_leaves_out() {
    let (invalid, lacking) = ("Bearer error=invalid_token", "Bearer error=insufficient_scope");
    assert_eq!(rejections(lacking, |status| matches!(status, 401 | 403)), [403]);
    assert_eq!(rejections(invalid, |status| status == 403), [403]);
    assert_eq!(rejections(invalid, |status| status == 302), [302]);
}

fn claims_in(value: &str) -> Option<ClaimsChallenge> {
    claims(&headers(&format!("Bearer claims=\"{}\"", value.replace('"', "\\\""))))
}

#[test]
fn claims_are_a_json_object_of_limited_size() {
    let object = |len: usize| format!(r#"{{"a":"{}"}}"#, "x".repeat(len - 8));
    assert_eq!(claims_in(&object(4096)).as_deref(), Some(&*object(4096)));
    assert_eq!(claims_in(&STANDARD.encode(object(3072))).as_deref(), Some(&*object(3072)));
    let deep = format!(r#"{{"a":{}{}}}"#, "[".repeat(1000), "]".repeat(1000));
    for text in [object(4097), deep, "[1]".into(), "{".into(), "a&b=c".into(), String::new()] {
        assert_eq!((claims_in(&text), claims_in(&STANDARD.encode(&text))), (None, None));
    }
    assert_eq!(claims_in(&STANDARD.encode(b"{\"\xff\":1}")), None);
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn claims_come_out_of_any_base64(value in "[?>~é ]{0,9}") {
        let json = serde_json::json!({ "access_token": value }).to_string();
        for engine in [STANDARD, STANDARD_NO_PAD, URL_SAFE, URL_SAFE_NO_PAD] {
            prop_assert_eq!(claims_in(&engine.encode(&json)), Some(json.as_str().into()));
        }
    }
}
