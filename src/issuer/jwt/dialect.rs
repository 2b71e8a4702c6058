//! The claims that only some providers write.

use serde_json::Value;

use super::claims::Claims;
use crate::issuer::IssuerError;

/// The default reads and demands nothing.
#[derive(Clone, Debug, Default)]
pub(super) struct Dialect {
    pub(super) scope_claims: Option<Vec<String>>,
    pub(super) client_ids: Option<Vec<String>>,
    pub(super) token_use: Option<String>,
}

impl Dialect {
    pub(super) fn is_default(&self) -> bool {
        self.scope_claims.is_none() && self.client_ids.is_none() && self.token_use.is_none()
    }

    /// Checks `payload`, and gives its scopes to `claims`, which were read from it.
    pub(super) fn apply<C>(
        &self,
        payload: &Value,
        claims: &mut Claims<C>,
    ) -> Result<(), IssuerError> {
        if self.token_use.as_ref().is_some_and(|ours| payload["token_use"] != *ours) {
            return Err(IssuerError::invalid("the token is for another use"));
        }
        let is_client = |id: &String| payload["client_id"] == *id;
        if self.client_ids.as_ref().is_some_and(|ours| !ours.iter().any(is_client)) {
            return Err(IssuerError::invalid("the token is for another client"));
        }
        if let Some(names) = &self.scope_claims {
            let found: Option<Vec<_>> = names.iter().map(|name| scopes(&payload[name])).collect();
            let found = found.ok_or_else(|| {
                IssuerError::invalid("a scope claim is neither text nor a list of it")
            })?;
            claims.set_scope(found.concat().join(" "));
        }
        Ok(())
    }
}

/// `None` if `claim` has the wrong type.
fn scopes(claim: &Value) -> Option<Vec<&str>> {
    match claim {
        Value::Null => Some(Vec::new()),
        Value::String(text) => Some(text.split_ascii_whitespace().collect()),
        Value::Array(list) => {
            let mut names: Vec<_> = list.iter().map(Value::as_str).collect::<Option<_>>()?;
            // A role named "former admin" must not grant `admin`.
            names.retain(|name| !name.contains(|char: char| char.is_ascii_whitespace()));
            Some(names)
        }
        _ => None,
    }
}
