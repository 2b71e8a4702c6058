use std::fmt;
use std::future::Future;
use std::sync::Arc;
use std::task::{Context, Poll};

use http::{Request, Response};
use tonic::Status;
use tonic::body::Body;
use tower::Service;

use super::body::ResponseBody;
use super::call::{self, Call, Reply};
use super::future::ResponseFuture;
use super::replay::Target;
use super::settings::Settings;
use super::shared::Shared;
use super::transport::{Sender, Transport, into_status};
use crate::manager::TokenManager;
use crate::provider::CurrentTokenProvider;
use crate::retry::{Account, CallProvider};
use crate::token::Token;

/// A channel whose calls are authenticated. [`AuthLayer`](crate::AuthLayer) makes it.
///
/// `S` is a `Channel`, or any other service that is `Clone + Send + 'static`, takes an
/// `http::Request<tonic::body::Body>`, and has a `Send` future and a `Send` response body of `Bytes`.
///
/// It follows Tower's rules for readiness: it calls the service that was polled ready, and polls again
/// before a replay. While a call waits for a token, it gives back the capacity that it had reserved,
/// such as a place in a concurrency limit.
pub struct AuthService<S, P = TokenManager> {
    inner: S,
    /// `None` if every call must bring its own, or if none has a token.
    provider: Option<Arc<P>>,
    shared: Arc<Shared>,
    /// `get_mut` may have changed `inner`, and retries must see that.
    changed: bool,
}

impl<S: Transport, P: CurrentTokenProvider> AuthService<S, P> {
    pub(super) fn new(inner: S, provider: Option<Arc<P>>, settings: Settings) -> Self {
        let account = match &provider {
            Some(own) => Account::new(own.clone()),
            // No call gets as far as this account, which has no valid token.
            None => Account::new(Arc::new(String::new)),
        };
        let shared = Shared::new(settings, Sender::new(inner.clone()), account);
        Self { inner, provider, shared, changed: false }
    }
}

impl<S, P> AuthService<S, P> {
    /// The wrapped service.
    pub fn get_ref(&self) -> &S {
        &self.inner
    }

    /// The wrapped service.
    pub fn get_mut(&mut self) -> &mut S {
        self.changed = true;
        &mut self.inner
    }

    /// Gives the wrapped service back.
    pub fn into_inner(self) -> S {
        self.inner
    }
}

impl<S: Transport, P: CurrentTokenProvider> Service<Request<Body>> for AuthService<S, P> {
    type Response = Response<ResponseBody>;
    type Error = Status;
    type Future = ResponseFuture<S::Future>;

    #[inline]
    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Status>> {
        self.inner.poll_ready(cx).map_err(into_status)
    }

    #[inline]
    fn call(&mut self, mut request: Request<Body>) -> Self::Future {
        if self.changed {
            self.adopt_inner();
        }
        let settings = self.shared.settings();
        if settings.exempt.contains(request.uri())
            || (settings.header.is_set(request.headers()) && !settings.tenants_only)
        {
            CallProvider::detach(&mut request);
            return ResponseFuture::sent(self.inner.call(request), None);
        }
        let target = Target::copy(&request);
        let Some(own) =
            self.provider.as_ref().filter(|_| target.extension::<CallProvider>().is_none())
        else {
            return self.call_as_tenant(request);
        };
        self.start(self.shared.clone(), own.current_token(), target, request)
    }
}

impl<S: Transport, P: CurrentTokenProvider> AuthService<S, P> {
    #[inline(never)]
    fn call_as_tenant(&mut self, mut request: Request<Body>) -> ResponseFuture<S::Future> {
        let own = CallProvider::detach(&mut request);
        if self.provider.is_none() && !self.shared.settings().tenants_only {
            return ResponseFuture::sent(self.inner.call(request), None);
        }
        let Some(own) = own else {
            return self.without_capacity(async { Err(CallProvider::missing()) });
        };
        let (shared, target) = (self.shared.with_provider(&own), Target::copy(&request));
        self.start(shared, own.account().current_token(), target, request)
    }

    #[inline(always)]
    fn start(
        &mut self,
        shared: Arc<Shared>,
        token: Option<Token>,
        target: Target,
        mut request: Request<Body>,
    ) -> ResponseFuture<S::Future> {
        let Some(token) = token else {
            return self.without_capacity(call::wait_for_token(shared, target, request));
        };
        let call = match Call::start(shared, target, token, &mut request) {
            Ok(call) => call,
            Err(status) => return self.without_capacity(async { Err(status) }),
        };
        ResponseFuture::sent(self.inner.call(request), call)
    }

    #[cold]
    fn adopt_inner(&mut self) {
        self.shared = self.shared.with_sender(Sender::new(self.inner.clone()));
        self.changed = false;
    }

    /// Gives back what `poll_ready` reserved: the refresh may need it to send its own calls.
    #[cold]
    fn without_capacity(
        &mut self,
        slow: impl Future<Output = Result<Reply, Status>> + Send + 'static,
    ) -> ResponseFuture<S::Future> {
        self.inner = self.inner.clone();
        ResponseFuture::slow(Box::pin(slow))
    }
}

impl<S: Clone, P> Clone for AuthService<S, P> {
    fn clone(&self) -> Self {
        Self {
            inner: self.inner.clone(),
            provider: self.provider.clone(),
            shared: self.shared.clone(),
            changed: self.changed,
        }
    }
}

impl<S: fmt::Debug, P> fmt::Debug for AuthService<S, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AuthService")
            .field("inner", &self.inner)
            .field("settings", self.shared.settings())
            .finish_non_exhaustive()
    }
}
