//! The content of a token file. What is not ours is kept as the text that it was.

use std::collections::BTreeMap;

use serde_json::value::{RawValue, to_raw_value};

use crate::store::entry;
use crate::text;
use crate::token::CachedTokens;

type Object = BTreeMap<String, Box<RawValue>>;

#[derive(Default)]
pub(super) struct Document(Object);

impl Document {
    /// The error says what is wrong. It is ours because serde's can quote the file.
    pub(super) fn parse(bytes: &[u8]) -> Result<Self, String> {
        let text = text::decode(bytes).ok_or("it is neither UTF-8 nor UTF-16")?;
        if text.trim().is_empty() {
            return Ok(Self::default());
        }
        serde_json::from_str(&text).map(Self).map_err(|error| {
            format!("it is not a JSON object: see line {}, column {}", error.line(), error.column())
        })
    }

    pub(super) fn to_json(&self) -> serde_json::Result<String> {
        Ok(entry::ascii(&serde_json::to_string_pretty(&self.0)?) + "\n")
    }

    pub(super) fn get(&self, account: &str) -> Option<CachedTokens> {
        entry::read(self.0.get(account)?.get())
    }

    pub(super) fn contains(&self, account: &str) -> bool {
        self.0.contains_key(account)
    }

    pub(super) fn is_malformed(&self, account: &str) -> bool {
        self.contains(account) && self.get(account).is_none()
    }

    pub(super) fn accounts(&self) -> Vec<String> {
        let has_tokens = |account: &&String| self.get(account).is_some_and(|t| !t.is_blank());
        self.0.keys().filter(has_tokens).cloned().collect()
    }

    pub(super) fn set(
        &mut self,
        account: &str,
        tokens: Option<&CachedTokens>,
    ) -> serde_json::Result<()> {
        let old = self.0.remove(account);
        let Some(tokens) = tokens else { return Ok(()) };
        let mut fields: Object =
            old.and_then(|old| serde_json::from_str(old.get()).ok()).unwrap_or_default();
        fields.retain(|key, _| !entry::KEYS.contains(&key.as_str()));
        for (key, value) in entry::fields(tokens) {
            fields.insert(key, to_raw_value(&value)?);
        }
        self.0.insert(account.to_owned(), to_raw_value(&fields)?);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const CLEAN: &str =
        r#"{"a": {"id_token": "i", "refresh_token": "r", "expires_at": 1.5}, "n": [1]}"#;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_damaged_file_is_refused_or_can_be_written_again(
            at in 0..CLEAN.len(),
            cut in 0..4usize,
            noise in proptest::collection::vec(any::<u8>(), 0..3),
        ) {
            let mut bytes = CLEAN.as_bytes().to_vec();
            bytes.splice(at..(at + cut).min(bytes.len()), noise);
            if let Ok(mut document) = Document::parse(&bytes) {
                document.set("a", Some(&CachedTokens::new("new"))).unwrap();
                let again = Document::parse(document.to_json().unwrap().as_bytes()).unwrap();
                prop_assert_eq!(again.accounts(), document.accounts());
                prop_assert!(again.get("a").unwrap().id_token() == "new");
            }
        }
    }
}
