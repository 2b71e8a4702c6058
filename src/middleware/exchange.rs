//! Sends one request of a chain of redirects, and sends it again until its token is accepted.

use std::io;

use futures_util::FutureExt as _;
use http::{Extensions, HeaderMap, HeaderName, HeaderValue, StatusCode};
use reqwest::{Request, Response};
use reqwest_middleware::{Error, Next, Result};
use tokio::time::Instant;

use super::client::{self, IsOurs};
use super::failure;
use super::origins::{Origin, same_origin};
use super::redirect::{address_of, has_moved};
use super::settings::Settings;
use super::spare::Spare;
use crate::challenge;
use crate::layer::{Limit, Owner};
use crate::recovery::{Event, Rejection};
use crate::retry::{Attempt, NoReplay, Replayable, Retry, Route, Stop};
use crate::rt;
use crate::token::{TokenErrorKind, TokenRefreshReason};

const REASON: TokenRefreshReason = TokenRefreshReason::TransportUnauthenticated;

/// What all requests of one chain share.
pub(super) struct Exchange<'a> {
    pub(super) settings: &'a Settings,
    pub(super) is_ours: &'a IsOurs,
    pub(super) extensions: &'a mut Extensions,
    pub(super) next: Next<'a>,
    pub(super) deadline: Option<Instant>,
    pub(super) owner: Owner,
    /// False once the caller's own credentials have been seen, or the chain has left the named origins.
    pub(super) takes_token: bool,
    /// The client's default credentials, once the chain has left its first origin.
    pub(super) withheld: &'a [HeaderName],
    /// The redirects that our client has followed in the last attempt.
    pub(super) followed: Vec<StatusCode>,
}

/// What an attempt's result says of its token.
enum Outcome {
    Accepted,
    Unchecked,
    Rejected(Rejection),
    Unsent,
}

impl Exchange<'_> {
    /// Passes `request` on as it is, with the time that is left.
    pub(super) async fn pass_on(&mut self, mut request: Request) -> Result<Response> {
        if let Some(deadline) = self.deadline {
            *request.timeout_mut() = Some(deadline.saturating_duration_since(Instant::now()));
        }
        // reqwest adds a default header to every request that lacks it, after the last middleware.
        for name in self.withheld {
            request.headers_mut().entry(name).or_insert(HeaderValue::from_static(""));
        }
        let result;
        (result, self.followed) =
            client::watch(self.next.clone().run(request, self.extensions)).await;
        result
    }

    pub(super) async fn send(
        &mut self,
        mut request: Request,
        spare: &mut Spare,
        origin: &Origin,
        route: Route,
    ) -> Result<Response> {
        let (deadline, mut retry, mut unsent_since) = (self.deadline, None, None);
        let start_retry = || Box::new(Retry::new(route.clone(), deadline));
        let newest = match route.account.current_token() {
            Some(token) => token,
            None => match before(deadline, retry.insert(start_retry()).first_token()).await? {
                Ok(token) => token,
                // The refresh itself is making this request.
                Err(error) if error.kind() == TokenErrorKind::Reentrant => {
                    return self.pass_on(request).await;
                }
                Err(error) => return Err(Error::middleware(error)),
            },
        };
        // A redirect goes on in the login in which the chain began.
        route.admit(&newest).map_err(Error::middleware)?;

        let off =
            route.limits.max_retries == Some(0) || self.extensions.get::<NoReplay>().is_some();
        spare.record(&mut request, if off { Limit::Nothing } else { self.settings.replay_limit });
        let is_sure = spare.is_sure_to_be_kept()
            && (!spare.is_upload() || self.settings.is_safe_to_repeat(spare.request()));
        let replayable = if is_sure { Replayable::Yes } else { Replayable::No };
        let mut attempt = Attempt::first(newest, &route, replayable);
        loop {
            if !self.authorize(&attempt, request.headers_mut())? {
                return self.pass_on(request).await;
            }
            let mut result = self.pass_on(request).await;
            let outcome = self.judge(&result, spare, origin);
            // It lives until the request has been rewound.
            let hold;
            let next = match outcome {
                Outcome::Accepted => {
                    attempt.note_accepted(&route.account, &route.name);
                    return result;
                }
                Outcome::Unchecked => return result,
                Outcome::Rejected(mut how) => {
                    hold = spare.hold();
                    how.is_final |= hold.is_none();
                    result =
                        if how.is_final { result.map_err(failure::explain_cut) } else { result };
                    let retry = retry.get_or_insert_with(start_retry);
                    before(deadline, retry.after_rejection(&attempt, REASON, how)).await?
                }
                Outcome::Unsent => {
                    hold = spare.hold();
                    if hold.is_none() || (unsent_since.is_none() && !origin.was_reached()) {
                        return result;
                    }
                    let since = *unsent_since.get_or_insert_with(Instant::now);
                    let retry = retry.get_or_insert_with(start_retry);
                    let next =
                        before(deadline, retry.after_unsent(&attempt, Event::Unsent)).await?;
                    // The account alone would not remember this, since any other origin's success ends its troubles.
                    if next.is_err() && since.elapsed() >= route.limits.patience {
                        origin.set_reached(false);
                    }
                    next
                }
            };
            // A custom format has only now learnt that the caller had set one of its headers.
            if let (true, Ok(next)) = (attempt.token().is_none(), &next)
                && !self.authorize(next, &mut spare.request().headers().clone())?
            {
                return result;
            }
            let has_time = deadline.is_none_or(|at| Instant::now() < at);
            let rewind = || has_time.then(|| spare.rewind()).flatten();
            (attempt, request) = match next.map(|next| (next, rewind())) {
                Ok((next, Some(again))) => (next, again),
                Err(Stop::Provider(error)) => return Err(Error::middleware(error)),
                _ => return result,
            };
        }
    }

    /// Adds the token's headers, or returns false if the caller has set one of them.
    fn authorize(&mut self, attempt: &Attempt, headers: &mut HeaderMap) -> Result<bool> {
        let applied = self.settings.header.apply(attempt.token(), self.owner, headers);
        self.takes_token = applied.map_err(Error::middleware)?;
        Ok(self.takes_token)
    }

    fn judge(&self, result: &Result<Response>, spare: &Spare, origin: &Origin) -> Outcome {
        let (request, is_ours) = (spare.request(), self.is_ours.get());
        let response = match result {
            Err(_) if !self.followed.is_empty() => return Outcome::Accepted,
            Err(error) if failure::is_unsent(error) && is_ours => {
                return Outcome::Unsent;
            }
            Err(error) if failure::is_cut_off(error) && spare.is_upload() => {
                tracing::debug!(reason = %REASON, "an upload was cut off, perhaps for its token");
                let is_final = !self.settings.is_safe_to_repeat(request);
                return Outcome::Rejected(Rejection {
                    is_final,
                    is_guess: true,
                    ..Rejection::default()
                });
            }
            Err(_) => return Outcome::Unchecked,
            Ok(response) => response,
        };
        origin.set_reached(true);
        let (sent, answered, status) =
            (request.url(), address_of(response, request), response.status());
        if same_origin(sent, answered) && self.settings.is_rejection(response) {
            tracing::debug!(reason = %REASON, "token rejected with HTTP {}", status.as_u16());
            // With our client, that is the work of a later middleware, and not of a redirect.
            let is_final = has_moved(response, request) && !is_ours && !request.method().is_safe();
            let claims = challenge::claims(response.headers());
            Outcome::Rejected(Rejection { is_final, claims, ..Rejection::default() })
        } else if status.is_server_error() {
            // A proxy can send its own errors without having looked at the token.
            Outcome::Unchecked
        } else {
            Outcome::Accepted
        }
    }
}

/// `token` is boxed, so that the usual request, which never waits, has a small future to move.
fn before<T>(
    deadline: Option<Instant>,
    token: impl Future<Output = T>,
) -> impl Future<Output = Result<T>> {
    let late =
        || io::Error::new(io::ErrorKind::TimedOut, "the timeout passed while waiting for a token");
    Box::pin(rt::before(deadline, token))
        .map(move |own| own.ok_or_else(|| Error::middleware(late())))
}
