//! An OAuth 2.0 provider that says what it is told to.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use http::{Request, Response};
use tokio::time::Instant;
use tonic_reauth::source::{HttpClient, OAuth2Source, OAuth2SourceBuilder};
use tonic_reauth::store::{MemoryStore, TokenStore};
use tonic_reauth::{BoxError, CachedTokens, RefreshFailureAction, TokenError, TokenManager};

pub(super) const OLD: &str = "old-refresh-token";

#[derive(Clone, Default)]
pub(super) struct Script {
    replies: Arc<Mutex<VecDeque<Response<Vec<u8>>>>>,
    seen: Arc<Mutex<Vec<Seen>>>,
}

#[derive(Clone)]
pub(super) struct Seen {
    pub(super) at: Instant,
    pub(super) url: String,
    pub(super) authorization: Option<String>,
    pub(super) form: String,
}

impl Seen {
    pub(super) fn field(&self, name: &str) -> Option<String> {
        field(&self.form, name)
    }
}

pub(super) fn field(form: &str, name: &str) -> Option<String> {
    let mut found = form_urlencoded::parse(form.as_bytes()).filter(|field| field.0 == name);
    let first = found.next().map(|field| field.1.into_owned());
    assert_eq!(found.next(), None, "`{name}` is there twice");
    first
}

impl Script {
    pub(super) fn new(replies: &[(u16, &str)]) -> Self {
        let script = Self::default();
        for &(status, body) in replies {
            script.push(Response::builder().status(status).body(body.into()).unwrap());
        }
        script
    }

    pub(super) fn push(&self, reply: Response<Vec<u8>>) {
        self.replies.lock().unwrap().push_back(reply);
    }

    pub(super) fn seen(&self) -> Vec<Seen> {
        self.seen.lock().unwrap().clone()
    }

    pub(super) fn bare(&self) -> OAuth2SourceBuilder {
        OAuth2Source::builder("app").http_client(self.clone())
    }

    pub(super) fn source(&self) -> OAuth2SourceBuilder {
        self.bare().token_url("https://idp.test/token")
    }
}

/// With no reply left, it never answers.
impl HttpClient for Script {
    async fn send(&self, request: Request<Vec<u8>>) -> Result<Response<Vec<u8>>, BoxError> {
        let authorization = request.headers().get("authorization");
        self.seen.lock().unwrap().push(Seen {
            at: Instant::now(),
            url: request.uri().to_string(),
            authorization: authorization.map(|value| value.to_str().unwrap().to_owned()),
            form: String::from_utf8(request.body().clone())?,
        });
        let reply = self.replies.lock().unwrap().pop_front();
        match reply {
            Some(reply) => Ok(reply),
            None => std::future::pending().await,
        }
    }
}

pub(super) fn manager(source: OAuth2SourceBuilder) -> TokenManager {
    TokenManager::builder(source.build().unwrap()).build()
}

/// A store whose account `a` has the refresh token [`OLD`].
pub(super) async fn stored_login() -> MemoryStore {
    let store = MemoryStore::new();
    store.save("a", &CachedTokens::new("").with_refresh_token(OLD)).await.unwrap();
    store
}

/// Spends [`OLD`]. Returns the outcome, and what is stored afterwards.
pub(super) async fn refresh(
    source: OAuth2SourceBuilder,
) -> (Result<(), TokenError>, Option<CachedTokens>) {
    let store = stored_login().await;
    let builder = TokenManager::builder(source.build().unwrap()).store(store.clone(), "a");
    let outcome = builder.policy(RefreshFailureAction::Raise).build().get().await;
    (outcome.map(drop), store.load("a").await.unwrap())
}
