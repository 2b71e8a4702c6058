//! The claims of Entra, Okta and Cognito.

use jsonwebtoken::{EncodingKey, Header};
use proptest::prelude::*;
use serde_json::{Value, json};
use tonic_reauth::issuer::{Claims, Verifier, VerifyLayer};

use crate::common::seeded;
use crate::layer::get;
use crate::site::key;

fn plain() -> Verifier {
    Verifier::new([key().verifying_key()])
}

fn token(mut claims: Value) -> String {
    (claims["sub"], claims["exp"]) = ("alice".into(), 1e11.into());
    let secret = EncodingKey::from_secret(&[7; 32]).unwrap();
    jsonwebtoken::encode(&Header::default(), &claims, &secret).unwrap()
}

/// The scopes with commas between them, or why the token is refused.
fn read(verifier: &Verifier, claims: &Value) -> String {
    match verifier.verify::<()>(&token(claims.clone())) {
        Ok(claims) => Vec::from_iter(claims.scopes()).join(","),
        Err(error) if error.is_refusal() => error.to_string(),
        Err(error) => panic!("{error}"),
    }
}

/// Any JSON.
pub(crate) fn any_json() -> impl Strategy<Value = Value> {
    let leaf = prop_oneof![
        Just(Value::Null),
        any::<bool>().prop_map(Value::from),
        any::<i64>().prop_map(Value::from),
        "[ab \t]{0,4}|.{0,8}".prop_map(Value::from),
    ];
    leaf.prop_recursive(2, 8, 3, |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..3).prop_map(Value::from),
            inner.prop_map(|inner| json!({ "a": inner })),
        ]
    })
}

#[test]
fn scopes_come_from_the_chosen_claims_only() {
    let (entra, wrong) =
        (plain().scopes_from(["scp", "roles"]), "a scope claim is neither text nor a list of it");
    for (claims, by_default, by_choice) in [
        (json!({"scp": "read  write"}), "", "read,write"),
        (json!({"scp": ["read", "write"]}), "", "read,write"),
        (json!({"scp": "read", "roles": ["admin"], "scope": "other"}), "other", "read,admin"),
        (json!({"scp": null, "scope": "other"}), "other", ""),
        (json!({"roles": ["former admin", "", "user"]}), "", "user"),
        (json!({"roles": ["admin", 1]}), "", wrong),
        (json!({"scp": {"admin": true}}), "", wrong),
    ] {
        assert_eq!([read(&plain(), &claims), read(&entra, &claims)], [by_default, by_choice]);
    }
}

#[test]
fn cognito_tokens_are_held_to_their_client_and_use() {
    let cognito = plain().client_ids(["web", "7"]).token_use("access");
    let [client, used] = ["client", "use"].map(|what| format!("the token is for another {what}"));
    for (claims, seen) in [
        (json!({"client_id": "web", "token_use": "access", "scope": "read"}), "read"),
        (json!({"client_id": "7", "token_use": "access"}), ""),
        (json!({"client_id": "Web", "token_use": "access"}), &client),
        (json!({"client_id": ["web"], "token_use": "access"}), &client),
        (json!({"client_id": 7, "token_use": "access"}), &client),
        (json!({"token_use": "access"}), &client),
        (json!({"client_id": "web", "token_use": "id"}), &used),
        (json!({"client_id": "web"}), &used),
        (
            json!({"client_id": "web", "token_use": "access", "aud": "web"}),
            "the token is for another audience",
        ),
    ] {
        assert_eq!(read(&cognito, &claims), seen, "{claims}");
    }
    let claims = json!({"client_id": "web", "token_use": "id"});
    assert_eq!(read(&plain().client_ids([""; 0]), &claims), client);
    assert_eq!(read(&plain().token_use("access"), &claims), used);
}

#[tokio::test]
async fn the_layer_demands_those_scopes_and_custom_claims_still_hold_them() {
    let (token, by_role) = (token(json!({"roles": ["admin"]})), plain().scopes_from(["roles"]));
    let claims: Claims<Value> = by_role.verify(&token).unwrap();
    assert_eq!(claims.custom()["roles"], json!(["admin"]));
    for (verifier, seen) in [(by_role, "alice"), (plain(), "403")] {
        let layer = VerifyLayer::new(verifier).require_scope("/", "admin");
        assert_eq!(get(&layer, "/", &format!("Bearer {token}")).await, seen);
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn text_and_lists_give_the_same_scopes(names in prop::collection::vec("[!-~é]{1,8}", 0..5)) {
        for scp in [json!(names), json!(names.join(" "))] {
            prop_assert_eq!(read(&plain().scopes_from(["scp"]), &json!({"scp": scp})), names.join(","));
        }
    }

    #[test]
    fn no_claim_grants_a_scope_that_it_does_not_name(scp in any_json()) {
        let claims = json!({"scp": scp, "client_id": scp, "token_use": scp});
        prop_assert_eq!(read(&plain(), &claims), "");
        let granted = plain().scopes_from(["scp"]).verify::<()>(&token(claims));
        for scope in granted.iter().flat_map(Claims::scopes) {
            let in_text = scp.as_str().is_some_and(|text| text.split([' ', '\t']).any(|name| name == scope));
            prop_assert!(in_text || scp.as_array().is_some_and(|list| list.contains(&scope.into())));
        }
    }
}
