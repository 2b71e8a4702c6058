use std::collections::HashMap;

use aws_lc_rs::constant_time::verify_slices_are_equal;
use tonic_reauth::BoxError;
use tonic_reauth::issuer::{Credentials, User, Users};

/// Passwords from the command line. A real application keeps slow hashes of them, and limits attempts.
pub(crate) struct Passwords(HashMap<String, String>);

impl Passwords {
    pub(crate) fn parse(pairs: &[String]) -> Result<Self, BoxError> {
        let mut passwords = HashMap::new();
        for pair in pairs {
            let pair = pair.split_once(':').filter(|pair| !pair.0.is_empty() && !pair.1.is_empty());
            let (name, password) = pair.ok_or("--user takes NAME:PASSWORD")?;
            passwords.insert(name.to_owned(), password.to_owned());
        }
        Ok(Self(passwords))
    }
}

impl Users for Passwords {
    async fn authenticate(&self, credentials: &Credentials) -> Result<Option<User>, BoxError> {
        let (username, password) = (credentials.username(), credentials.password());
        let same = |known: &String| verify_slices_are_equal(known.as_bytes(), password.as_bytes());
        match self.0.get(username).map(same) {
            Some(Ok(())) => self.find(username).await,
            _ => Ok(None),
        }
    }

    async fn find(&self, id: &str) -> Result<Option<User>, BoxError> {
        let user = || User::new(id).with_field("email", format!("{id}@example.com"));
        Ok(self.0.contains_key(id).then(user))
    }
}
