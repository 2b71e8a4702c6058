//! The identity provider, whose refresh tokens work once, and the store.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use tonic_reauth::store::{MemoryStore, StoreLock, TokenStore};
use tonic_reauth::{
    BoxError, CachedTokens, SourceError, TokenRefreshSource, TokenRequest, TokenSource,
};

use crate::clock;
use crate::plan::{Grants, Source, Trouble};
use crate::record::{Occasion, Token, World};

/// The credentials: who logs in next.
pub(crate) struct User(pub(crate) u8);

/// The index of a token in the record. Its text ends with that.
pub(crate) fn index(text: &str) -> usize {
    text.rsplit('#').next().unwrap().parse().unwrap()
}

#[derive(Clone)]
pub(crate) struct Provider {
    world: World,
    spent: Arc<Mutex<Vec<usize>>>,
}

impl Provider {
    pub(crate) fn new(world: World) -> Self {
        Self { world, spent: Arc::default() }
    }

    /// Issues the next token of `login`, or the first of a new one.
    pub(crate) fn issue(&self, user: u8, login: Option<usize>, occasion: Occasion) -> CachedTokens {
        let (plan, mut record) = (&self.world.plan, self.world.record());
        let (index, now) = (record.tokens.len(), clock::now());
        let (login, known, expires) =
            (login.unwrap_or(index), plan.known(now), now + plan.lifetime);
        let can_refresh = matches!(plan.source, Source::Password | Source::Person);
        let line =
            format!("t{index} for user {user}, login {login}: {occasion:?}, known {known:?}");
        let issued = record.note(None, line);
        let token = Token {
            user,
            login,
            occasion,
            issued,
            known,
            expires,
            ends: expires,
            can_refresh,
            has_claims: false,
            is_from_login: false,
        };
        record.tokens.push(token);

        let claims = URL_SAFE_NO_PAD.encode(format!(r#"{{"sub":"user-{user}"}}"#));
        let text = if plan.jwts { format!("e30.{claims}.#{index}") } else { format!("id#{index}") };
        CachedTokens::new(text)
            .with_refresh_token(if can_refresh {
                format!("refresh#{index}")
            } else {
                String::new()
            })
            .with_lifetime(Duration::from_millis(plan.lifetime))
    }

    fn log_in(&self, request: &TokenRequest, user: u8, occasion: Occasion) -> CachedTokens {
        // A service's next token goes on with the login that it has itself begun.
        // So does one that the program logs in for only to have the claims again.
        let previous =
            request.previous_token().map(|text| self.world.record().tokens[index(text)].clone());
        let goes_on = |own: &Token| match self.world.plan.source {
            Source::Password => {
                own.has_claims && own.is_from_login && request.claims_challenge().is_some()
            }
            source => source == Source::Service,
        };
        let same = previous.filter(goes_on);
        let same = same.filter(|own| own.user == user && own.occasion != Occasion::Elsewhere);
        self.issue(user, same.map(|own| own.login), occasion)
    }

    fn refresh(&self, index: usize, occasion: Occasion) -> Result<CachedTokens, SourceError> {
        let (mut record, mut spent) = (self.world.record(), self.spent.lock().unwrap());
        record.spent_twice += u32::from(spent.contains(&index));
        let Token { user, login, .. } = record.tokens[index];
        if !std::mem::take(&mut record.tokens[index].can_refresh) {
            let at = record.note(None, format!("the refresh of t{index} is refused"));
            record.refusals.push(at);
            return Err(SourceError::rejected("invalid_grant"));
        }
        spent.push(index);
        drop(record);
        Ok(self.issue(user, Some(login), occasion))
    }
}

impl TokenSource for Provider {
    async fn fetch(&self, request: TokenRequest) -> Result<CachedTokens, SourceError> {
        let (plan, user) = (&self.world.plan, request.required_credentials::<User>()?.0);
        let occasion = match request.context().source() {
            TokenRefreshSource::Authenticate => Occasion::OtherRefresh,
            _ => Occasion::Rejection,
        };
        if request.refresh_token().is_none() {
            let mut record = self.world.record();
            let at = record.note(None, "a login begins".into());
            record.logins.push(at);
        }
        let prompts = request.refresh_token().is_none() && self.is_interactive();
        clock::sleep(if prompts { plan.person_takes } else { plan.source_takes }).await;
        if plan.has(Trouble::SourceIsDown, clock::now()) {
            self.world.record().note(None, "the source fails".into());
            return Err(SourceError::transient("the source is down"));
        }
        let has_claims = request.claims_challenge().is_some();
        let grants = plan.grants == Grants::All
            || (plan.grants == Grants::Logins && request.refresh_token().is_none());
        if has_claims && !grants {
            self.world.record().note(None, "the claims are refused".into());
            return Err(SourceError::rejected("interaction_required"));
        }
        let tokens = match request.refresh_token() {
            Some(refresh_token) => self.refresh(index(refresh_token), occasion)?,
            None => self.log_in(&request, user, occasion),
        };
        if has_claims {
            let mut record = self.world.record();
            record.note(None, "it has the claims".into());
            let token = &mut record.tokens[index(tokens.id_token())];
            (token.has_claims, token.is_from_login) = (true, request.refresh_token().is_none());
        }
        Ok(tokens)
    }

    async fn revoke(&self, request: TokenRequest) -> Result<(), SourceError> {
        // Like most providers, it cannot take an access token back.
        if let Some(refresh_token) = request.refresh_token() {
            self.world.record().tokens[index(refresh_token)].can_refresh = false;
        }
        Ok(())
    }

    fn is_interactive(&self) -> bool {
        matches!(self.world.plan.source, Source::Person | Source::PersonEachTime)
    }
}

pub(crate) struct Store(pub(crate) World, pub(crate) MemoryStore);

impl Store {
    fn reach(&self) -> Result<&MemoryStore, BoxError> {
        let down = self.0.plan.has(Trouble::StoreIsDown, clock::now());
        if down { Err("the store is down".into()) } else { Ok(&self.1) }
    }
}

impl TokenStore for Store {
    async fn load(&self, account: &str) -> Result<Option<CachedTokens>, BoxError> {
        self.reach()?.load(account).await
    }

    async fn save(&self, account: &str, tokens: &CachedTokens) -> Result<(), BoxError> {
        self.reach()?.save(account, tokens).await
    }

    async fn clear(&self, account: &str) -> Result<(), BoxError> {
        self.reach()?.clear(account).await
    }

    async fn mark_logged_out(&self, account: &str) -> Result<(), BoxError> {
        self.reach()?.mark_logged_out(account).await
    }

    async fn is_logged_out(&self, account: &str) -> Result<bool, BoxError> {
        self.reach()?.is_logged_out(account).await
    }

    async fn lock(&self, account: &str) -> Result<StoreLock, BoxError> {
        self.reach()?.lock(account).await
    }
}
