use std::time::{Duration, SystemTime};

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::{EncodingKey, Header};
use proptest::prelude::*;
use rcgen::{KeyPair, PKCS_ECDSA_P256_SHA256, PKCS_ECDSA_P384_SHA384, PKCS_ED25519};
use serde_json::{Value, json};
use tonic_reauth::issuer::*;

use crate::common::seeded;
use crate::site::key;

const MINUTE: Duration = Duration::from_secs(60);

pub(crate) fn pair(id: &str, algorithm: Algorithm) -> (SigningKey, String) {
    let kind = if algorithm == Algorithm::Es256 { &PKCS_ECDSA_P256_SHA256 } else { &PKCS_ED25519 };
    let pair = KeyPair::generate_for(kind).unwrap();
    (SigningKey::new(id, algorithm, pair.serialize_pem()).unwrap(), pair.public_key_pem())
}

pub(crate) fn sign(key: &SigningKey, claims: Claims) -> String {
    key.sign(&claims).unwrap().expose().to_owned()
}

pub(crate) fn alice() -> Claims {
    Claims::new("alice", MINUTE)
}

#[test]
fn keys_rotate_by_id_through_the_jwks_which_holds_no_secret() {
    let [(old, old_pem), (new, _)] = [pair("old", Algorithm::Es256), pair("new", Algorithm::EdDsa)];
    let accepts = |verifier: &Verifier| {
        [&old, &new, &key()].map(|key| verifier.verify::<()>(&sign(key, alice())).is_ok())
    };
    let all = Verifier::new([&old, &new, &key()].map(SigningKey::verifying_key));
    assert_eq!(accepts(&all), [true; 3]);
    let jwks: Value = serde_json::from_str(&all.jwks()).unwrap();
    assert!(jwks["keys"].as_array().unwrap().len() == 2 && jwks["keys"][0].get("d").is_none());

    let remote = Verifier::new([VerifyingKey::new("old", Algorithm::Es256, old_pem).unwrap()]);
    let clone = remote.clone();
    assert_eq!(accepts(&clone), [true, false, false]);
    remote.set_keys(VerifyingKey::from_jwks(&all.jwks()).unwrap());
    assert_eq!(accepts(&clone), [true, true, false]);
}

#[test]
fn forged_and_misplaced_tokens_are_refused() {
    let (key, public_pem) = pair("k", Algorithm::Es256);
    let verifier = Verifier::new([key.verifying_key()]).issuer("me").audience("api");
    let ours = |claims: Claims| claims.with_issuer("me").with_audience("api");
    let good = sign(&key, ours(alice()));
    verifier.verify::<()>(&good).unwrap();

    let [head, body, signature] = good.split('.').collect::<Vec<_>>()[..] else { panic!() };
    let part = |json: Value| URL_SAFE_NO_PAD.encode(json.to_string());
    // The public key, used as an HMAC secret.
    let secret = EncodingKey::from_secret(public_pem.as_bytes()).unwrap();
    let header = Header { kid: Some("k".into()), ..Header::default() };
    let root = part(json!(ours(Claims::new("root", MINUTE))));
    for (token, why) in [
        (format!("{}.{body}.", part(json!({"alg": "none"}))), "not signed"),
        (format!("{head}.{body}."), "not signed"),
        (format!("{head}.{body}"), "not a signed JWT"),
        (format!("{head}.{root}.{signature}"), "not signed"),
        (jsonwebtoken::encode(&header, &ours(alice()), &secret).unwrap(), "not signed"),
        (sign(&pair("k", Algorithm::Es256).0, ours(alice())), "not signed"),
        (sign(&key, ours(alice()).with_audience("other")), "another audience"),
        (sign(&key, alice().with_issuer("me")), "another audience"),
        (sign(&key, alice().with_audience("api")), "another issuer"),
        (sign(&key, ours(alice()).with_not_before(SystemTime::now() + MINUTE)), "not valid yet"),
        (sign(&key, ours(Claims::new("alice", Duration::ZERO))), "expired"),
    ] {
        let error = verifier.verify::<()>(&token).unwrap_err();
        assert!(error.is_refusal() && error.to_string().contains(why), "{token}: {error}");
    }
    Verifier::new([key.verifying_key()]).verify::<()>(&good).expect_err("it is for an audience");
}

#[test]
fn a_token_needs_an_expiry_and_no_extension() {
    let (secret, verifier) =
        (EncodingKey::from_secret(&[7; 32]).unwrap(), Verifier::new([key().verifying_key()]));
    let accepts = |header: &Header, claims: Value| {
        verifier.verify::<()>(&jsonwebtoken::encode(header, &claims, &secret).unwrap()).is_ok()
    };
    let critical = Header { crit: Some(vec!["b64".into()]), ..Header::default() };
    assert!(accepts(&Header::default(), json!({"sub": "a", "exp": 1e300})));
    assert!(!accepts(&Header::default(), json!({"sub": "a"})));
    assert!(!accepts(&critical, json!({"sub": "a", "exp": 1e300})));
}

#[test]
fn any_of_several_audiences_will_do_and_a_later_call_replaces_them() {
    let verifier = || Verifier::new([key().verifying_key()]);
    for (verifier, accepted) in [
        (verifier().audiences(["a", "b"]), "ab"),
        (verifier().audience("a").audience("b"), "b"),
        (verifier().audiences(["a", "b"]).audience("c"), "c"),
        (verifier().audiences([""; 0]), ""),
    ] {
        let accepts = |claims| verifier.verify::<()>(&sign(&key(), claims)).is_ok();
        let found = ["a", "b", "c"].into_iter().filter(|&own| accepts(alice().with_audience(own)));
        assert_eq!((&*String::from_iter(found), accepts(alice())), (accepted, false));
    }
}

#[test]
fn a_type_is_demanded_only_if_one_is_set() {
    let (secret, any) =
        (EncodingKey::from_secret(&[7; 32]).unwrap(), Verifier::new([key().verifying_key()]));
    for (typ, fits) in [
        (Some("at+jwt"), true),
        (Some("application/AT+JWT"), true),
        (Some("JWT"), false),
        (None, false),
    ] {
        let header = Header { typ: typ.map(str::to_owned), ..Header::default() };
        let token = jsonwebtoken::encode(&header, &alice(), &secret).unwrap();
        any.verify::<()>(&token).unwrap();
        for ours in ["at+jwt", "Application/at+jwt"] {
            assert_eq!(any.clone().jwt_type(ours).verify::<()>(&token).is_ok(), fits, "{typ:?}");
        }
    }
}

#[test]
fn unfit_keys_are_refused_with_what_is_needed() {
    let p256 = KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256).unwrap();
    let p384 = KeyPair::generate_for(&PKCS_ECDSA_P384_SHA384).unwrap();
    for (algorithm, private, public) in [
        (Algorithm::Hs256, "too short".to_owned(), p256.public_key_pem()),
        (Algorithm::Es256, p256.public_key_pem(), p256.serialize_pem()),
        (Algorithm::Es256, p384.serialize_pem(), p384.public_key_pem()),
        (Algorithm::Rs256, p256.serialize_pem(), p256.public_key_pem()),
        (Algorithm::EdDsa, p256.serialize_pem(), String::new()),
    ] {
        let private = SigningKey::new("k", algorithm, private).unwrap_err();
        for error in [private, VerifyingKey::new("k", algorithm, public).unwrap_err()] {
            assert!(error.to_string().contains(" needs a "), "{error}");
        }
    }
    let saved_on_windows = format!("\u{feff}{}", p256.serialize_pem().replace('\n', "\r\n"));
    SigningKey::new("k", Algorithm::Es256, saved_on_windows).unwrap();
    VerifyingKey::from_jwks(r#"{"keys": [{"kty": "oct", "k": "c2VjcmV0"}]}"#).unwrap_err();
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn no_change_to_a_token_passes_or_panics(at in 0..150usize, noise in ".{1,3}") {
        let token = sign(&key(), alice());
        let (before, after) = token.split_at(at.min(token.len() - 1));
        let changed = [before, &noise, &after[1..]].concat();
        let passes = Verifier::new([key().verifying_key()]).verify::<()>(&changed).is_ok();
        prop_assert_eq!(passes, changed == token);
    }
}
