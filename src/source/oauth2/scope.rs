//! Which scope a refresh token was granted. A store does not keep that, so only this process knows.

use std::collections::VecDeque;
use std::hash::{BuildHasher as _, RandomState};

use serde_json::Value;

use crate::rt::Mutex;
use crate::source::reply::text;

/// Many managers can share a source. To forget a scope costs one request at most.
const CAPACITY: usize = 256;

/// The scopes that OpenID Connect itself defines, and that Entra leaves out of its replies.
const OPENID: [&str; 4] = ["openid", "profile", "email", "offline_access"];

/// The scope to send with each recent refresh token, by the token's hash. The newest is first.
#[derive(Default)]
pub(super) struct Granted {
    hasher: RandomState,
    scopes: Mutex<VecDeque<(u64, String)>>,
}

impl Granted {
    pub(super) fn get(&self, refresh_token: &str) -> Option<String> {
        let key = self.hasher.hash_one(refresh_token);
        self.scopes.lock().iter().find(|entry| entry.0 == key).map(|entry| entry.1.clone())
    }

    /// Notes that a request for the scope `asked` got `reply`, and left us with `refresh_token`.
    pub(super) fn note(&self, refresh_token: &str, asked: &str, reply: &Value) {
        let (key, scope) = (self.hasher.hash_one(refresh_token), granted(asked, reply));
        let mut scopes = self.scopes.lock();
        scopes.retain(|entry| entry.0 != key);
        scopes.push_front((key, scope));
        scopes.truncate(CAPACITY);
    }
}

/// A reply names its scope if that is not the one asked for (RFC 6749, section 5.1).
fn granted(asked: &str, reply: &Value) -> String {
    let Some(named) = text(reply, "scope").filter(|_| !asked.is_empty()) else {
        return asked.to_owned();
    };
    let mut scopes: Vec<_> = named.split_whitespace().collect();
    // An ID token shows that `openid` was granted, so this provider does not name such scopes.
    if text(reply, "id_token").is_some() && !scopes.contains(&"openid") {
        let unnamed = |scope: &&str| OPENID.contains(scope) && !scopes.contains(scope);
        scopes.extend(Vec::from_iter(asked.split_whitespace().filter(unnamed)));
    }
    scopes.join(" ")
}
