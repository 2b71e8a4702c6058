//! Named text that comes with a token, such as an instance URL. It is hidden like the token.

use std::collections::BTreeMap;
use std::sync::Arc;

use secrecy::{ExposeSecret as _, SecretString};

#[derive(Clone, Default)]
pub(crate) struct Extras(Option<Arc<BTreeMap<String, SecretString>>>);

impl Extras {
    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        Some(self.0.as_ref()?.get(name)?.expose_secret()).filter(|value| !value.is_empty())
    }

    /// An empty value is among them, since it takes an earlier one back.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0
            .iter()
            .flat_map(|all| all.iter())
            .map(|(name, value)| (&**name, value.expose_secret()))
    }
}

/// Of two values of one name, the later stays.
impl<'a> FromIterator<(&'a str, &'a str)> for Extras {
    fn from_iter<I: IntoIterator<Item = (&'a str, &'a str)>>(pairs: I) -> Self {
        let mut all = BTreeMap::new();
        all.extend(pairs.into_iter().map(|(name, value)| (name.to_owned(), value.into())));
        Self((!all.is_empty()).then(|| Arc::new(all)))
    }
}

impl PartialEq for Extras {
    fn eq(&self, other: &Self) -> bool {
        self.iter().eq(other.iter())
    }
}
