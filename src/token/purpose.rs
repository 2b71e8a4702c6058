//! What a source's tokens are for.

use std::collections::BTreeSet;

/// A set of scopes or audiences.
pub(crate) type Names = BTreeSet<String>;

/// What a source's tokens are for: see [`TokenSource::purpose`](crate::TokenSource::purpose).
///
/// A login belongs to one issuer and client. Each of its access tokens also belongs to an audience
/// and scopes. All of this is stored with the login, so it must hold no secret.
///
/// ```
/// use tonic_reauth::TokenPurpose;
///
/// let purpose = TokenPurpose::new("https://login.example.com", "my-cli")
///     .with_audience("https://orders.example.com")
///     .with_scopes(["read", "write"]);
/// ```
///
/// The manager compares its source's purpose with that of the stored login:
///
/// - If the login is of another issuer or client, the manager sends neither of its tokens anywhere,
///   not even at a logout, and logs in. The old login stays in the store until that succeeds.
///   Programs that still use the old one then count as logged out.
/// - If the login is for another audience or fewer scopes, the manager asks the source for an
///   access token of its own, with the shared refresh token.
/// - If the login has no recorded purpose, as one from an earlier release, the manager trusts it,
///   and records its own purpose at the next save.
///
/// An `OAuth2Source` that has only a `token_url` shares a login with one whose `issuer` is on the
/// same server. For other addresses of one provider, set its `stored_issuer`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TokenPurpose {
    pub(crate) owner: Owner,
    pub(crate) target: Target,
}

impl TokenPurpose {
    /// The purpose of the tokens that `issuer` gives to the client `client_id`.
    pub fn new(issuer: impl Into<String>, client_id: impl Into<String>) -> Self {
        let owner = Owner { address: Address::Issuer(issuer.into()), client: client_id.into() };
        Self { owner, target: Target::default() }
    }

    /// Adds an audience. The manager uses a stored token only if it has just the same audiences.
    #[must_use]
    pub fn with_audience(mut self, audience: impl Into<String>) -> Self {
        self.target.audiences.insert(audience.into());
        self
    }

    /// Adds scopes. A text with spaces names several. The manager uses a stored token only if all of
    /// them were asked for it.
    #[must_use]
    pub fn with_scopes(mut self, scopes: impl IntoIterator<Item: AsRef<str>>) -> Self {
        for names in scopes {
            self.target.scopes.extend(names.as_ref().split_whitespace().map(str::to_owned));
        }
        self
    }
}

/// Whose a login is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Owner {
    pub(crate) address: Address,
    pub(crate) client: String,
}

/// How a program names its identity provider.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Address {
    Issuer(String),
    /// For a program that was not told the issuer.
    TokenUrl(String),
}

impl Owner {
    /// Only discovery could tell an issuer's token URL, and a stored token must serve without the network.
    /// So between those two kinds of address, the same server is enough.
    pub(crate) fn is(&self, other: &Self) -> bool {
        use Address::{Issuer, TokenUrl};
        self.client == other.client
            && match (&self.address, &other.address) {
                (Issuer(a), TokenUrl(b)) | (TokenUrl(a), Issuer(b)) => {
                    a.split('/').take(3).eq(b.split('/').take(3))
                }
                (a, b) => a == b,
            }
    }
}

/// What an access token was asked for.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Target {
    pub(crate) audiences: Names,
    pub(crate) scopes: Names,
}

impl Target {
    /// Whether a token for this target does all that one for `other` would.
    pub(crate) fn covers(&self, other: &Self) -> bool {
        self.audiences == other.audiences && self.scopes.is_superset(&other.scopes)
    }
}

#[cfg(test)]
mod tests {
    use super::Address::*;
    use super::*;

    #[test]
    fn a_text_with_spaces_names_several_scopes() {
        let of =
            |scopes: &[&str]| TokenPurpose::new("idp", "app").with_scopes(scopes).target.scopes;
        assert_eq!(of(&[" read  write", ""]), of(&["write", "read"]));
    }

    #[test]
    fn an_owner_is_a_client_at_one_address_or_at_the_token_url_of_its_server() {
        let owner = |address, client: &str| Owner { address, client: client.into() };
        let ours = owner(Issuer("https://idp.test/a".into()), "app");
        for (address, client, same) in [
            (Issuer("https://idp.test/a".into()), "app", true),
            (Issuer("https://idp.test/a".into()), "other", false),
            (Issuer("https://idp.test/a/b".into()), "app", false),
            (TokenUrl("https://idp.test/token".into()), "app", true),
            (TokenUrl("https://idp.test:8443/token".into()), "app", false),
            (TokenUrl("https://idp.test.other.test/a/token".into()), "app", false),
        ] {
            let theirs = owner(address, client);
            assert_eq!([ours.is(&theirs), theirs.is(&ours)], [same; 2], "{theirs:?}");
        }
    }
}
