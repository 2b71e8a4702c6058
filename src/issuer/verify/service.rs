use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;
use std::task::{Context, Poll};

use http::{Request, Response};
use serde::de::DeserializeOwned;
use tower::Service;

use super::denial::Protocol;
use super::rules::Rules;
use super::{ExpiringBody, VerifyFuture};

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
    S: Service<Request<ExpiringBody<B>>, Response = Response<R>> + Clone,
    C: DeserializeOwned + Clone + Send + Sync + 'static,
{
    type Response = Response<ExpiringBody<R>>;
    type Error = S::Error;
    type Future = VerifyFuture<S, B>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, mut request: Request<B>) -> Self::Future {
        let (rules, protocol) = (&*self.rules, Protocol::of(request.headers()));
        let (mut end, mut check) = (None, None);
        match rules.admit::<C, B>(&request) {
            Err(denial) => return VerifyFuture::denied(denial, protocol),
            Ok(None) => {}
            Ok(Some((claims, token))) => {
                end = rules.end_streams.then(|| rules.verifier.end_of(&claims));
                let id = || claims.refresh_token_id().map(str::to_owned);
                check = rules.revocation.as_ref().map(|check| check(id()));
                request.extensions_mut().insert(claims);
                request.extensions_mut().insert(token);
            }
        }
        let request = request.map(|body| ExpiringBody::new(body, end, false));
        match check {
            None => VerifyFuture::called(self.inner.call(request), end, protocol),
            Some(check) => {
                // The instance that was polled ready goes with the request.
                let fresh = self.inner.clone();
                let ready = std::mem::replace(&mut self.inner, fresh);
                VerifyFuture::checking(check, ready, request, end, protocol)
            }
        }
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
