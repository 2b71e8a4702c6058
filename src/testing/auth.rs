use std::collections::{HashMap, HashSet};
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;

use super::{GateLayer, MockSource};
use crate::rt::Mutex;
use crate::token::{CachedTokens, SourceError, TokenRefreshContext};

/// How the gate says that a token is not valid.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum RejectionShape {
    /// Status 16 in the only header block, as most servers send it.
    #[default]
    TrailersOnly,
    /// Response headers, then status 16 in the trailers.
    AfterHeaders,
    /// The service runs, and status 16 follows this many of its messages, or its last one.
    AfterMessages(usize),
    /// HTTP 401 with an HTML body and no gRPC status, as a proxy sends it.
    Http401,
}

/// A call that reached the gate.
#[derive(Clone, PartialEq, Eq)]
pub struct SeenCall {
    pub(super) path: String,
    pub(super) token: Option<String>,
    pub(super) accepted: bool,
}

impl SeenCall {
    /// `/package.Service/Method`.
    pub fn path(&self) -> &str {
        &self.path
    }

    /// The `authorization` header, without `Bearer `.
    pub fn token(&self) -> Option<&str> {
        self.token.as_deref()
    }

    /// Whether the token was valid when the call arrived.
    pub fn accepted(&self) -> bool {
        self.accepted
    }
}

impl fmt::Debug for SeenCall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SeenCall")
            .field("path", &self.path)
            .field("accepted", &self.accepted)
            .finish_non_exhaustive()
    }
}

/// The controls of a mock identity provider, and of the gate that checks its tokens.
///
/// Its refresh tokens rotate: each works once. Clones share everything.
#[derive(Clone, Default)]
pub struct MockAuth {
    pub(super) state: Arc<Mutex<State>>,
    /// Signals open streams that tokens have ended.
    pub(super) ended: watch::Sender<()>,
}

pub(super) struct State {
    /// Live tokens, with their expiry.
    tokens: HashMap<String, Option<Instant>>,
    /// Why tokens that are no longer live were ended.
    last_ending: &'static str,
    refresh_tokens: HashSet<String>,
    lifetime: Duration,
    reject_all: bool,
    pub(super) shape: RejectionShape,
    pub(super) cut_streams: bool,
    pub(super) source_delay: Duration,
    pub(super) source_failure: Option<SourceError>,
    issued: Vec<CachedTokens>,
    pub(super) calls: Vec<SeenCall>,
    pub(super) refreshes: Vec<TokenRefreshContext>,
}

impl Default for State {
    fn default() -> Self {
        Self {
            tokens: HashMap::new(),
            last_ending: "token unknown",
            refresh_tokens: HashSet::new(),
            lifetime: Duration::from_secs(3600),
            reject_all: false,
            shape: RejectionShape::default(),
            cut_streams: true,
            source_delay: Duration::ZERO,
            source_failure: None,
            issued: Vec::new(),
            calls: Vec::new(),
            refreshes: Vec::new(),
        }
    }
}

impl State {
    /// The token's expiry, or why it is not valid.
    pub(super) fn check(&self, token: Option<&str>) -> Result<Option<Instant>, &'static str> {
        match self.tokens.get(token.ok_or("token missing")?) {
            _ if self.reject_all => Err("token rejected"),
            None => Err(self.last_ending),
            Some(Some(expiry)) if *expiry <= Instant::now() => Err("token expired"),
            Some(expiry) => Ok(*expiry),
        }
    }

    pub(super) fn spend(&mut self, refresh_token: &str) -> bool {
        self.refresh_tokens.remove(refresh_token)
    }

    pub(super) fn end(&mut self, token: &str) {
        self.tokens.remove(token);
    }

    pub(super) fn issue(&mut self) -> CachedTokens {
        let [id, refresh] =
            ["id", "refresh"].map(|kind| format!("mock-{kind}-{:016x}", fastrand::u64(..)));
        let tokens =
            CachedTokens::new(&id).with_refresh_token(&refresh).with_lifetime(self.lifetime);
        let expiry = tokens.expires_at().map(|_| Instant::now() + self.lifetime);
        self.tokens.insert(id, expiry);
        self.refresh_tokens.insert(refresh);
        self.issued.push(tokens.clone());
        tokens
    }
}

impl MockAuth {
    /// A provider with no server. [`MockServer`](super::MockServer) has one already.
    pub fn new() -> Self {
        Self::default()
    }

    /// A source of tokens that the gate accepts.
    pub fn source(&self) -> MockSource {
        MockSource(self.clone())
    }

    /// A layer for a tonic server that lets only this provider's live tokens through.
    pub fn gate(&self) -> GateLayer {
        GateLayer(self.clone())
    }

    /// Issues tokens, as a login done elsewhere would.
    pub fn issue_tokens(&self) -> CachedTokens {
        self.state.lock().issue()
    }

    /// Ends every id token now, as expired. Refresh tokens go on working.
    pub fn expire_tokens(&self) {
        self.end_tokens("token expired");
    }

    /// Ends every id token now, as revoked. Refresh tokens go on working.
    pub fn revoke_tokens(&self) {
        self.end_tokens("token revoked");
    }

    /// Ends every id token and every refresh token, so that only a login helps.
    pub fn revoke_logins(&self) {
        self.state.lock().refresh_tokens.clear();
        self.revoke_tokens();
    }

    fn end_tokens(&self, why: &'static str) {
        let mut state = self.state.lock();
        state.tokens.clear();
        state.last_ending = why;
        self.ended.send_replace(());
    }

    /// Makes the gate reject every token, however new.
    pub fn set_reject_all(&self, reject: bool) {
        self.state.lock().reject_all = reject;
        self.ended.send_replace(());
    }

    /// Sets how the gate rejects a new call.
    pub fn set_rejection_shape(&self, shape: RejectionShape) {
        self.state.lock().shape = shape;
    }

    /// Sets whether calls opened from now on end with status 16 when their token does. By default
    /// they do. Many real servers check a token only when the call opens.
    pub fn set_cut_streams(&self, cut: bool) {
        self.state.lock().cut_streams = cut;
    }

    /// Sets the lifetime of tokens issued from now on: an hour by default. Zero means no expiry.
    pub fn set_token_lifetime(&self, lifetime: Duration) {
        self.state.lock().lifetime = lifetime;
    }

    /// Sets how long the source takes to answer.
    pub fn set_source_delay(&self, delay: Duration) {
        self.state.lock().source_delay = delay;
    }

    /// Makes the source fail with `error`, until it is set to `None`.
    pub fn set_source_failure(&self, error: impl Into<Option<SourceError>>) {
        self.state.lock().source_failure = error.into();
    }

    /// The tokens issued, oldest first.
    pub fn issued_tokens(&self) -> Vec<CachedTokens> {
        self.state.lock().issued.clone()
    }

    /// The calls that reached the gate, oldest first. A replay is a call of its own.
    pub fn calls(&self) -> Vec<SeenCall> {
        self.state.lock().calls.clone()
    }

    /// The context of each request to the source, logins and failures too, oldest first.
    pub fn refreshes(&self) -> Vec<TokenRefreshContext> {
        self.state.lock().refreshes.clone()
    }

    /// Forgets the issued tokens, calls and refreshes seen so far. Tokens stay valid.
    pub fn clear_history(&self) {
        let mut state = self.state.lock();
        (state.issued, state.calls, state.refreshes) = Default::default();
    }
}

impl fmt::Debug for MockAuth {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MockAuth").finish_non_exhaustive()
    }
}
