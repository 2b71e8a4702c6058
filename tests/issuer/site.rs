//! A database, an application's users, and issuers on both.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use sqlx::{AnyPool, AssertSqlSafe};
use tonic_reauth::BoxError;
use tonic_reauth::issuer::*;

pub(crate) const PASSWORD: &str = "pass word&=é";

/// Everyone has one password.
#[derive(Default)]
pub(crate) struct Everyone {
    pub(crate) down: AtomicBool,
    pub(crate) gone: AtomicBool,
    /// While this is held, a check of a password does not end.
    pub(crate) busy: tokio::sync::RwLock<()>,
}

impl Users for Everyone {
    async fn authenticate(&self, credentials: &Credentials) -> Result<Option<User>, BoxError> {
        let (name, password) = (credentials.username(), credentials.password());
        let found = self.find(name).await.map_err(|_| format!("cannot check {password}"))?;
        let from = credentials.headers().get("x-device").map(|value| value.to_str().unwrap());
        let found =
            found.map(|user| from.into_iter().fold(user, |u, from| u.with_field("device", from)));
        drop(self.busy.read().await);
        Ok(found.filter(|_| password == PASSWORD))
    }

    async fn find(&self, id: &str) -> Result<Option<User>, BoxError> {
        if self.down.load(Relaxed) {
            return Err("down".into());
        }
        let user = User::new(id).with_scope("read write").with_field("email", "a@example.com");
        Ok((!self.gone.load(Relaxed))
            .then(|| user.with_custom_claims(serde_json::json!({"plan": "pro"}))))
    }
}

pub(crate) fn key() -> SigningKey {
    SigningKey::new("test", Algorithm::Hs256, [7; 32]).unwrap()
}

pub(crate) struct Site {
    pub(crate) url: String,
    pub(crate) database: Database,
    pub(crate) users: Arc<Everyone>,
    /// The session of each report to the hook.
    pub(crate) reuses: Arc<Mutex<Vec<String>>>,
    direct: AnyPool,
    _server: Box<dyn Send + Sync>,
}

impl Site {
    pub(crate) async fn sqlite() -> Self {
        let dir = tempfile::tempdir().unwrap();
        Self::at(format!("sqlite://{}", dir.path().join("auth.db").display()), dir).await
    }

    #[cfg(all(feature = "issuer-postgres", unix))]
    pub(crate) async fn postgres() -> Self {
        let server = crate::common::postgres::Postgres::start().await;
        Self::at(server.url.clone(), server).await
    }

    pub(crate) async fn at(url: String, server: impl Send + Sync + 'static) -> Self {
        sqlx::any::install_default_drivers();
        let database = Database::connect(&url).await.unwrap();
        let direct = AnyPool::connect(&url).await.unwrap();
        let (users, reuses) = Default::default();
        Self { url, database, users, reuses, direct, _server: Box::new(server) }
    }

    pub(crate) fn builder(&self) -> IssuerBuilder {
        let reuses = self.reuses.clone();
        Issuer::builder(self.database.clone(), key(), self.users.clone()).on_reuse(move |reuse| {
            reuses.lock().unwrap().push(reuse.session_id().to_owned());
            async {}
        })
    }

    pub(crate) fn issuer(&self) -> Issuer {
        self.builder().build().unwrap()
    }

    /// An issuer with connections of its own, as another process has.
    pub(crate) async fn replica(&self) -> IssuerBuilder {
        Issuer::builder(Database::connect(&self.url).await.unwrap(), key(), self.users.clone())
    }

    pub(crate) async fn execute(&self, sql: &str) {
        sqlx::raw_sql(AssertSqlSafe(sql)).execute(&self.direct).await.unwrap();
    }

    /// `columns` of each row of `table`, as text with spaces between, and `-` for none.
    pub(crate) async fn select(&self, columns: &str, table: &str) -> Vec<String> {
        let columns =
            columns.split(", ").map(|name| format!("COALESCE(CAST({name} AS TEXT), '-')"));
        let sql =
            format!("SELECT {} FROM reauth_{table}", Vec::from_iter(columns).join(" || ' ' || "));
        sqlx::query_scalar(AssertSqlSafe(sql)).fetch_all(&self.direct).await.unwrap()
    }

    /// Makes every record older by `span`.
    pub(crate) async fn age(&self, span: Duration) {
        let older = |column: &str| format!("{column} = {column} - {}", span.as_millis());
        let [expiry, creation, end] = ["expires_at", "created_at", "revoked_at"].map(older);
        self.execute(&format!(
            "UPDATE reauth_refresh_tokens SET {expiry}, {creation}, {end};
             UPDATE reauth_sessions SET {expiry}; UPDATE reauth_exchange_codes SET {expiry}"
        ))
        .await;
    }
}

pub(crate) async fn login(issuer: &Issuer, user: &str) -> IssuedTokens {
    issuer.login(&Credentials::new(user, PASSWORD)).await.unwrap()
}

/// Why a refresh with these tokens fails.
pub(crate) async fn refusal(issuer: &Issuer, tokens: &IssuedTokens) -> IssuerErrorKind {
    issuer.refresh(tokens.refresh_token()).await.unwrap_err().kind()
}
