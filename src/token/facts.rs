//! What an entry knows of its login, and which of its access tokens serves whom.
//!
//! A login has one refresh token, and an access token for each target. [`CachedTokens`] shows one of
//! those, and carries the others along. A manager *views* an entry to get its own token in front, and
//! *records* what the source gives it.

use std::hash::Hasher as _;

use super::cached::CachedTokens;
use super::purpose::{Names, Owner, Target, TokenPurpose};

/// Beyond this many access tokens, an entry drops the oldest.
const MAX_TOKENS: usize = 16;

#[derive(Clone, Default)]
pub(crate) struct Facts {
    /// The [`login_id`](CachedTokens::login_id), once the refresh token no longer shows it.
    pub(crate) login: Option<u64>,
    /// `None` if the entry's writer did not say. Such an entry serves anyone.
    pub(crate) owner: Option<Owner>,
    /// The [`id`](Target::id)s of the targets whose tokens were dropped for this login, and that it has not
    /// served since. The newest is first.
    pub(crate) displaced: Vec<u64>,
    /// That of the access token in front.
    pub(crate) target: Option<Target>,
    /// The scopes that the provider has named for that token.
    pub(crate) granted: Names,
    /// The scopes that the next refresh of that token leaves out.
    pub(crate) withheld: Names,
    /// The other access tokens, newest first. Each has only the three facts above. In a view, the one in
    /// front is among them too, and so keeps its place.
    pub(crate) others: Vec<CachedTokens>,
}

impl Facts {
    pub(super) fn is_empty(&self) -> bool {
        let Self { login, owner, displaced, target, granted, withheld, others } = self;
        (login.is_none() && owner.is_none() && target.is_none())
            && (displaced.is_empty()
                && granted.is_empty()
                && withheld.is_empty()
                && others.is_empty())
    }
}

impl CachedTokens {
    /// The same for all tokens of one login: a hash of its first refresh token.
    pub(crate) fn login_id(&self) -> Option<u64> {
        self.facts().login.or(self.refresh_token().map(|token| fingerprint(&[token])))
    }

    /// What the refusal of these tokens leaves in a store. It ends older logins as a logout does.
    pub(crate) fn refusal_mark(&self) -> Self {
        Self::logged_out().with_facts(Facts { login: self.login_id(), ..Facts::default() })
    }

    pub(crate) fn is_logout_mark(&self) -> bool {
        self.is_blank() && self.login_id().is_none()
    }

    /// Whether the login is known to be of another issuer or client than `owner`.
    pub(crate) fn is_foreign_to(&self, owner: Option<&Owner>) -> bool {
        self.facts().owner.as_ref().zip(owner).is_some_and(|(own, other)| !own.is(other))
    }

    /// The entry with the newest access token for `purpose` in front, or an empty one if it has none.
    /// `None` if the login is of another issuer or client.
    pub(crate) fn view(&self, purpose: Option<&TokenPurpose>) -> Option<Self> {
        let Some(purpose) = purpose.filter(|_| self.facts().owner.is_some()) else {
            return Some(self.clone());
        };
        if self.is_foreign_to(Some(&purpose.owner)) {
            return None;
        }
        let (others, none) = (self.access_tokens(), Self::logged_out());
        let own =
            others.iter().find(|token| token.covers(&purpose.target)).unwrap_or(&none).clone();
        let Facts { login, owner, displaced, .. } = self.facts().clone();
        let facts = Facts { login, owner, displaced, others, ..own.facts().clone() };
        Some(self.clone().with_access_token_of(&own).with_facts(facts))
    }

    /// Whether the access token in front may be sent for `purpose`.
    pub(crate) fn serves(&self, purpose: Option<&TokenPurpose>) -> bool {
        purpose
            .zip(self.facts().owner.as_ref())
            .is_none_or(|(purpose, owner)| owner.is(&purpose.owner) && self.covers(&purpose.target))
    }

    /// These new tokens as an entry for `purpose`. `earlier` is the view that they follow in one login.
    pub(crate) fn record(self, purpose: Option<&TokenPurpose>, earlier: Option<&Self>) -> Self {
        let own_id = self.refresh_token().map(|token| fingerprint(&[token]));
        let login = earlier.and_then(Self::login_id).filter(|&id| Some(id) != own_id);
        // A reply with no access token does not show that the login can serve a new target.
        let served = !self.id_token().is_empty() || earlier.is_none_or(|own| own.serves(purpose));
        let target = purpose.filter(|_| served).map(|purpose| purpose.target.clone());
        let is_replaced =
            |old: &Self| target.iter().zip(&old.facts().target).any(|(new, old)| new.covers(old));
        let others =
            earlier.filter(|_| purpose.is_some()).into_iter().flat_map(Self::access_tokens);
        let others = others.filter(|old| !is_replaced(old)).take(MAX_TOKENS - 1).collect();
        let owner = purpose.map(|purpose| purpose.owner.clone());
        let mut displaced = earlier.map(|own| own.facts().displaced.clone()).unwrap_or_default();
        displaced.retain(|&id| Some(id) != target.as_ref().map(Target::id));
        let facts = Facts { login, owner, displaced, target, others, ..self.facts().clone() };
        self.with_facts(facts)
    }

    /// Notes which targets of the `old` login this new one does not cover. Their access tokens are dropped,
    /// for they may be another user's.
    pub(crate) fn displacing(self, old: &Self) -> Self {
        let lost = old.targets().into_iter().filter(|target| !self.covers(target));
        let displaced = lost.map(|target| target.id()).chain(old.facts().displaced.clone());
        let facts =
            Facts { displaced: displaced.take(MAX_TOKENS).collect(), ..self.facts().clone() };
        self.with_facts(facts)
    }

    pub(crate) fn targets(&self) -> Vec<Target> {
        self.access_tokens().iter().filter_map(|token| token.facts().target.clone()).collect()
    }

    /// Each access token whose target is known, by itself, newest first.
    pub(crate) fn access_tokens(&self) -> Vec<Self> {
        let Facts { target, granted, withheld, others, .. } = self.facts().clone();
        let facts = Facts { target, granted, withheld, ..Facts::default() };
        let front = Self::new("").with_access_token_of(self).with_facts(facts);
        let target = &self.facts().target;
        let is_apart =
            target.is_some() && others.iter().all(|other| other.facts().target != *target);
        is_apart.then_some(front).into_iter().chain(others).collect()
    }

    fn covers(&self, target: &Target) -> bool {
        self.facts().target.as_ref().is_some_and(|own| own.covers(target))
    }
}

impl Target {
    pub(crate) fn id(&self) -> u64 {
        let names = self.audiences.iter().map(String::as_str).chain([""]);
        fingerprint(&Vec::from_iter(names.chain(self.scopes.iter().map(String::as_str))))
    }
}

/// Tells texts apart by accident, not against an attacker. It is stored, so it must never change.
pub(crate) fn fingerprint(texts: &[&str]) -> u64 {
    let mut hasher = fnv::FnvHasher::default();
    hasher.write(texts.join("\n").as_bytes());
    hasher.finish()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn purpose(audience: u8, scopes: &Names) -> TokenPurpose {
        TokenPurpose::new("idp", "app").with_audience(audience.to_string()).with_scopes(scopes)
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn each_purpose_gets_the_newest_token_that_covers_it_through_any_number_of_saves(
            asks in proptest::collection::vec((0..3u8, proptest::collection::btree_set("[ab]", 0..3)), 1..20),
        ) {
            let first = CachedTokens::new("").with_refresh_token("first");
            let mut entry = first.clone();
            for (n, (audience, scopes)) in asks.iter().enumerate() {
                let own = purpose(*audience, scopes);
                let new = CachedTokens::new(n.to_string()).with_refresh_token(format!("r{n}"));
                let new = new.record(Some(&own), entry.view(Some(&own)).as_ref());
                entry = CachedTokens::from_entry(&new.to_entry()).unwrap();
                prop_assert_eq!(entry.login_id(), first.login_id());
                for (audience, scopes) in &asks {
                    let covers = |(a, s): &(u8, Names)| a == audience && s.is_superset(scopes);
                    let newest = asks[..=n].iter().rposition(covers).map(|n| n.to_string());
                    let view = entry.view(Some(&purpose(*audience, scopes))).unwrap();
                    prop_assert_eq!(view.id_token(), newest.unwrap_or_default());
                    prop_assert_eq!(view.refresh_token(), new.refresh_token());
                }
            }
            prop_assert!(entry.view(Some(&TokenPurpose::new("other", "app"))).is_none());
        }
    }

    #[test]
    fn an_entry_does_not_grow_without_end() {
        let entry = (0..100).fold(CachedTokens::new(""), |entry, audience| {
            CachedTokens::new("id").record(Some(&purpose(audience, &Names::new())), Some(&entry))
        });
        assert_eq!(entry.access_tokens().len(), MAX_TOKENS);
    }
}
