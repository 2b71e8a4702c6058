use std::fs;
use std::process::Command;
use std::time::Duration;

use serde_json::{Value, json};
use tonic_reauth::issuer::{Algorithm, Claims, SigningKey, Verifier, VerifyingKey};

use crate::common::peer::{run, script};

fn pyjwt(args: &[&str]) -> String {
    run(Command::new("python3").arg(script("pyjwt_peer.py")).args(args))
}

fn openssl(args: &str) -> String {
    run(Command::new("openssl").args(args.split(' ')))
}

#[test]
#[ignore = "needs PyJWT and openssl: run scripts/interop"]
fn pyjwt_and_we_verify_each_others_tokens() {
    let dir = tempfile::tempdir().unwrap();
    let [ours, others] = ["ours", "others"].map(|name| format!("{}/{name}", dir.path().display()));
    for (algorithm, name, sibling, generate) in [
        (Algorithm::Hs256, "HS256", "HS512", "rand -hex 64"),
        (Algorithm::Rs256, "RS256", "PS256", "genpkey -algorithm RSA"),
        (
            Algorithm::Es256,
            "ES256",
            "none",
            "genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256",
        ),
        (Algorithm::EdDsa, "EdDSA", "none", "genpkey -algorithm ED25519"),
    ] {
        let private = openssl(generate);
        fs::write(&ours, &private).and(fs::write(&others, openssl(generate))).unwrap();
        let key = SigningKey::new("k", algorithm, &private).unwrap();
        let (shared, public) = match algorithm {
            Algorithm::Hs256 => (private.clone(), private),
            _ => (
                Verifier::new([key.verifying_key()]).jwks(),
                openssl(&format!("pkey -pubout -in {ours}")),
            ),
        };

        let claims =
            Claims::new("é", Duration::from_secs(600)).with_issuer("me").with_audience("api");
        let claims = claims.with_scope("read").with_custom(json!({"plan": "pro"}));
        let read = pyjwt(&["verify", &shared, key.sign(&claims).unwrap().expose()]);
        assert_eq!(serde_json::from_str::<Value>(&read).unwrap(), json!(claims));

        let public = VerifyingKey::new("k", algorithm, public).unwrap();
        let verifier = Verifier::new([public]).issuer("me").audience("api");
        let accepts = |name: &str, file: &str, exp: f64, aud: Value| {
            let claims = json!({"sub": "a", "iss": "me", "exp": exp, "aud": aud}).to_string();
            verifier.verify::<()>(&pyjwt(&["sign", name, file, &claims])).is_ok()
        };
        assert!(accepts(name, &ours, 9e9 + 0.5, json!(["other", "api"])), "{name}");
        assert!(!accepts("none", &ours, 9e9, json!("api")), "unsigned");
        assert!(!accepts(name, &others, 9e9, json!("api")), "wrongly signed");
        assert!(!accepts(sibling, &ours, 9e9, json!("api")), "wrong algorithm");
        assert!(!accepts(name, &ours, 9e9, json!("other")), "wrong audience");
        assert!(!accepts(name, &ours, 1e9, json!("api")), "expired");
    }

    fs::write(&ours, openssl("genpkey -algorithm RSA -pkeyopt rsa_keygen_bits:1024")).unwrap();
    SigningKey::new("k", Algorithm::Rs256, fs::read(&ours).unwrap()).unwrap_err();
    VerifyingKey::new("k", Algorithm::Rs256, openssl(&format!("pkey -pubout -in {ours}")))
        .unwrap_err();
}
