//! The `facts` of an entry as JSON.
//!
//! An earlier release keeps this key as it is when it writes other tokens into a file, even those of another
//! user. So the facts are *sealed* with a hash of the tokens that they describe, and count for no others.

use serde_json::{Value, json};

use crate::token::{Address, CachedTokens, Facts, Names, Owner, Target, fingerprint};

/// `None` if nothing is known.
pub(super) fn write(tokens: &CachedTokens) -> Option<Value> {
    let Facts { login, owner, displaced, target, granted, withheld, others } = tokens.facts();
    let mut json = json!({});
    if let Some(login) = login {
        json["login"] = hex(*login);
    }
    if let Some(Owner { address, client }) = owner {
        match address {
            Address::Issuer(url) => json["issuer"] = json!(url),
            Address::TokenUrl(url) => json["token_url"] = json!(url),
        }
        json["client_id"] = json!(client);
    }
    if let Some(Target { audiences, scopes }) = target {
        (json["audiences"], json["scopes"]) = (json!(audiences), json!(scopes));
    }
    for (key, names) in [("granted", granted), ("withheld", withheld)] {
        if !names.is_empty() {
            json[key] = json!(names);
        }
    }
    if !displaced.is_empty() {
        json["displaced"] = displaced.iter().copied().map(hex).collect();
    }
    if !others.is_empty() {
        json["others"] = others.iter().map(super::fields).collect();
    }
    for (name, value) in tokens.extras().iter().filter(|(_, value)| !value.is_empty()) {
        json["extras"][name] = json!(value);
    }
    (json != json!({})).then(|| {
        json["seal"] = seal(tokens);
        json
    })
}

/// Gives `tokens` what `json` says, if that was written for them.
pub(super) fn read(json: &Value, tokens: CachedTokens) -> CachedTokens {
    if json["seal"] != seal(&tokens) {
        return tokens;
    }
    let text = |key| json.get(key)?.as_str().map(str::to_owned);
    let names = |key| serde_json::from_value::<Names>(json.get(key)?.clone()).ok();
    let address = text("issuer").map(Address::Issuer).or(text("token_url").map(Address::TokenUrl));
    let target = names("audiences").zip(names("scopes"));
    let list = |key| json[key].as_array().into_iter().flatten();
    let id = |hex: &Value| u64::from_str_radix(hex.as_str()?, 16).ok();
    let extras = json["extras"].as_object().into_iter().flatten();
    let extras = extras.filter_map(|(name, value)| Some((name, value.as_str()?)));
    extras.fold(tokens, |tokens, (name, value)| tokens.with_extra(name, value)).with_facts(Facts {
        login: id(&json["login"]),
        displaced: list("displaced").filter_map(id).collect(),
        owner: address.zip(text("client_id")).map(|(address, client)| Owner { address, client }),
        target: target.map(|(audiences, scopes)| Target { audiences, scopes }),
        granted: names("granted").unwrap_or_default(),
        withheld: names("withheld").unwrap_or_default(),
        others: list("others").filter_map(|other| super::from_fields(other.as_object()?)).collect(),
    })
}

fn seal(tokens: &CachedTokens) -> Value {
    hex(fingerprint(&[tokens.id_token(), tokens.refresh_token().unwrap_or_default()]))
}

fn hex(number: u64) -> Value {
    format!("{number:016x}").into()
}
