use std::sync::Arc;
use std::{fmt, io};

use http::header::AUTHORIZATION;
use http::{Extensions, StatusCode};
use reqwest::{Request, Response};
use reqwest_middleware::{Error, Middleware, Next, Result};
use tokio::time::Instant;

use super::origins::Origins;
use super::redirect::Copy;
use crate::recovery::{Limits, Rejection};
use crate::retry::{Account, Attempt, CallProvider, NoReplay, Replayable, Retry, Route, Stop};
use crate::rt;
use crate::token::{Membership, TokenErrorKind, TokenRefreshReason};

const REASON: TokenRefreshReason = TokenRefreshReason::TransportUnauthenticated;

/// Authenticates the requests of a `reqwest-middleware` client, and sends one again after a 401.
///
/// It recovers by the same rules as [`AuthLayer`](crate::AuthLayer), and can share a manager with one.
///
/// ```
/// use reqwest_middleware::{ClientBuilder, ClientWithMiddleware};
/// use tonic_reauth::{AuthMiddleware, BoxError, TokenManager};
///
/// fn client(tokens: TokenManager) -> Result<ClientWithMiddleware, BoxError> {
///     let auth = AuthMiddleware::builder(tokens).origin("https://api.example.com");
///     let (client, auth) = auth.build(reqwest::Client::builder())?;
///     Ok(ClientBuilder::new(client).with(auth).build())
/// }
/// ```
#[derive(Clone)]
pub struct AuthMiddleware {
    account: Arc<Account>,
    origins: Origins,
    limits: Limits,
    max_redirects: usize,
}

impl AuthMiddleware {
    pub(super) fn new(
        account: Arc<Account>,
        origins: Origins,
        limits: Limits,
        max_redirects: usize,
    ) -> Self {
        Self { account, origins, limits, max_redirects }
    }

    /// Sends one request of a chain of redirects, with the token.
    async fn send(
        &self,
        mut request: Request,
        extensions: &mut Extensions,
        next: &Next<'_>,
        deadline: Option<Instant>,
        membership: &Membership,
    ) -> Result<Response> {
        let account = extensions.get().map_or(&self.account, CallProvider::account).clone();
        let method = format!("{} {}", request.method(), request.url().path());
        let route = Route {
            account,
            name: method.into(),
            limits: self.limits,
            membership: membership.clone(),
        };
        let mut retry = None;
        let start_retry = || Retry::new(route.clone(), deadline);
        let newest = match route.account.current_token() {
            Some(token) => token,
            None => match before(deadline, retry.insert(start_retry()).first_token()).await? {
                Ok(token) => token,
                // The refresh itself is making this request.
                Err(error) if error.kind() == TokenErrorKind::Reentrant => {
                    return run(request, extensions, next, deadline).await;
                }
                Err(error) => return Err(Error::middleware(error)),
            },
        };
        // A redirect goes on in the login in which the chain began.
        route.admit(&newest).map_err(Error::middleware)?;

        let may_replay =
            self.limits.max_retries != Some(0) && extensions.get::<NoReplay>().is_none();
        let copy = |request: &Request| may_replay.then(|| request.try_clone()).flatten();
        let mut spare = copy(&request);
        let replayable = if spare.is_some() { Replayable::Yes } else { Replayable::No };
        let mut attempt = Attempt::first(newest, &route, replayable);
        loop {
            request.headers_mut().insert(AUTHORIZATION, attempt.token().bearer_header().clone());
            let response = run(request, extensions, next, deadline).await?;
            if response.status() != StatusCode::UNAUTHORIZED {
                // A proxy can send its own errors without having looked at the token.
                if !response.status().is_server_error() {
                    attempt.note_accepted(&route.account, &route.name);
                }
                return Ok(response);
            }
            tracing::debug!(reason = %REASON, "token rejected with HTTP 401");
            let retry = retry.get_or_insert_with(start_retry);
            let how = Rejection { is_final: spare.is_none(), ..Rejection::default() };
            (attempt, request) = match (
                before(deadline, retry.after_rejection(&attempt, REASON, how)).await?,
                spare,
            ) {
                (Ok(attempt), Some(again)) => (attempt, again),
                (Err(Stop::Provider(error)), _) => return Err(Error::middleware(error)),
                _ => return Ok(response),
            };
            spare = copy(&request);
        }
    }
}

#[async_trait::async_trait]
impl Middleware for AuthMiddleware {
    async fn handle(
        &self,
        mut request: Request,
        extensions: &mut Extensions,
        next: Next<'_>,
    ) -> Result<Response> {
        let deadline = request.timeout().and_then(|&timeout| Instant::now().checked_add(timeout));
        // Decided once for the chain, because a redirect to another origin takes the header off.
        let has_own_authorization = request.headers().contains_key(AUTHORIZATION);
        let membership = Membership::default();
        for _ in 0..=self.max_redirects {
            if !self.origins.contains(request.url()) {
                // The client follows the redirects of other servers itself, with no token.
                return run(request, extensions, &next, deadline).await;
            }
            let copy = Copy::of(&mut request);
            let response = if has_own_authorization {
                run(request, extensions, &next, deadline).await?
            } else {
                self.send(request, extensions, &next, deadline, &membership).await?
            };
            match copy.redirected(&response).filter(|_| self.max_redirects > 0) {
                Some(redirected) => request = redirected,
                None => return Ok(response),
            }
        }
        Err(Error::middleware(io::Error::other("too many redirects")))
    }
}

/// Passes `request` on, with the time that is left.
async fn run(
    mut request: Request,
    extensions: &mut Extensions,
    next: &Next<'_>,
    deadline: Option<Instant>,
) -> Result<Response> {
    if let Some(deadline) = deadline {
        *request.timeout_mut() = Some(deadline.saturating_duration_since(Instant::now()));
    }
    next.clone().run(request, extensions).await
}

async fn before<T>(deadline: Option<Instant>, token: impl Future<Output = T>) -> Result<T> {
    let late =
        || io::Error::new(io::ErrorKind::TimedOut, "the timeout passed while waiting for a token");
    rt::before(deadline, token).await.ok_or_else(|| Error::middleware(late()))
}

impl fmt::Debug for AuthMiddleware {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AuthMiddleware")
            .field("origins", &self.origins)
            .field("limits", &self.limits)
            .finish_non_exhaustive()
    }
}
