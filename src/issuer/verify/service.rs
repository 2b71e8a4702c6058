use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;
use std::task::{Context, Poll};

use http::{Request, Response};
use serde::de::DeserializeOwned;
use tower::Service;

use super::denial::Protocol;
use super::future::{State, VerifyFuture};
use super::rules::{Admission, Rules};

/// The service that [`VerifyLayer`](super::VerifyLayer) makes.
pub struct VerifyService<S, C = ()> {
    inner: S,
    rules: Arc<Rules>,
    claims: PhantomData<fn() -> C>,
}

impl<S, C> VerifyService<S, C> {
    pub(super) fn new(inner: S, rules: Arc<Rules>) -> Self {
        Self { inner, rules, claims: PhantomData }
    }
}

impl<S, C, B, R> Service<Request<B>> for VerifyService<S, C>
where
    S: Service<Request<B>, Response = Response<R>> + Clone,
    R: Default,
    C: DeserializeOwned + Clone + Send + Sync + 'static,
{
    type Response = Response<R>;
    type Error = S::Error;
    type Future = VerifyFuture<S, B>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, mut request: Request<B>) -> Self::Future {
        let (claims, token) = match self.rules.admit::<C, B>(&request) {
            Ok(Admission::Caller(claims, token)) => (claims, token),
            Ok(Admission::Anonymous) => {
                return VerifyFuture(State::Called(self.inner.call(request)));
            }
            #[cfg(feature = "jwks")]
            Ok(Admission::UnknownKey(check)) => {
                // Anyone can cause this wait, so it must not hold what `poll_ready` has reserved.
                self.inner = self.inner.clone();
                let protocol = Protocol::of(request.headers());
                let call = Box::new((self.inner.clone(), request));
                return VerifyFuture(State::Checking(check, Some(call), protocol));
            }
            Err(denial) => {
                return VerifyFuture(State::Denied(denial, Protocol::of(request.headers())));
            }
        };
        let check = self.rules.revocation_check(&claims);
        request.extensions_mut().insert(claims);
        request.extensions_mut().insert(token);
        let Some(check) = check else {
            return VerifyFuture(State::Called(self.inner.call(request)));
        };
        let (fresh, protocol) = (self.inner.clone(), Protocol::of(request.headers()));
        let ready = std::mem::replace(&mut self.inner, fresh);
        VerifyFuture(State::Checking(check, Some(Box::new((ready, request))), protocol))
    }
}

/// So that one tonic service can be wrapped alone.
impl<S: tonic::server::NamedService, C> tonic::server::NamedService for VerifyService<S, C> {
    const NAME: &'static str = S::NAME;
}

impl<S: Clone, C> Clone for VerifyService<S, C> {
    fn clone(&self) -> Self {
        Self::new(self.inner.clone(), self.rules.clone())
    }
}

impl<S: fmt::Debug, C> fmt::Debug for VerifyService<S, C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("VerifyService").field("inner", &self.inner).finish_non_exhaustive()
    }
}
