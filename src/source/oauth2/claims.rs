//! The parameter `claims` (OpenID Connect Core, section 5.5), which a request may have only once.

use serde_json::Value;

/// Adds the claims of a `challenge` to the user's own among `params`. Entra sends a challenge only to a
/// client whose own claims say that it can answer one.
pub(super) fn add(
    mut params: Vec<(String, String)>,
    challenge: Option<&str>,
) -> Vec<(String, String)> {
    if let Some(challenge) = challenge {
        let own = params.extract_if(.., |(name, _)| name == "claims");
        let claims =
            own.fold(challenge.to_owned(), |all, (_, own)| join(&all, &own).unwrap_or(all));
        params.push(("claims".to_owned(), claims));
    }
    params
}

/// Each object has a section for each kind of token, with its claims. Of a claim in both, `first` has the say.
fn join(first: &str, second: &str) -> Option<String> {
    let [Ok(Value::Object(mut joined)), Ok(Value::Object(second))] =
        [first, second].map(serde_json::from_str)
    else {
        return None;
    };
    for (kind, mut section) in second {
        if let Some(first) = joined.remove(&kind) {
            match (&mut section, first) {
                (Value::Object(claims), Value::Object(first)) => claims.extend(first),
                (Value::Object(_), _) => {}
                (section, first) => *section = first,
            }
        }
        joined.insert(kind, section);
    }
    Some(Value::Object(joined).to_string())
}
