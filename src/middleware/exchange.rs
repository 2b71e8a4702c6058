//! Sends one request of a chain of redirects, and sends it again until its token is accepted.

use std::io;

use http::{Extensions, HeaderName, HeaderValue};
use reqwest::{Request, Response};
use reqwest_middleware::{Error, Next, Result};
use tokio::time::Instant;

use super::failure;
use super::origins::{Origin, same_origin};
use super::redirect::address_of;
use super::settings::Settings;
use super::spare::Spare;
use crate::challenge;
use crate::layer::{Limit, Owner};
use crate::recovery::{Event, Rejection};
use crate::retry::{Attempt, NoReplay, Retry, Route, Stop};
use crate::rt;
use crate::token::{TokenErrorKind, TokenRefreshReason};

const REASON: TokenRefreshReason = TokenRefreshReason::TransportUnauthenticated;

/// What all requests of one chain share.
pub(super) struct Exchange<'a> {
    pub(super) settings: &'a Settings,
    pub(super) extensions: &'a mut Extensions,
    pub(super) next: Next<'a>,
    pub(super) deadline: Option<Instant>,
    pub(super) owner: Owner,
    /// False once the caller's own credentials have been seen, or the chain has left the named origins.
    pub(super) takes_token: bool,
    /// The client's default credentials, once the chain has left its first origin.
    pub(super) withheld: &'a [HeaderName],
}

/// What an attempt's result says of its token.
enum Outcome {
    Accepted,
    Unchecked,
    Rejected { may_replay: bool },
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
        self.next.clone().run(request, self.extensions).await
    }

    pub(super) async fn send(
        &mut self,
        mut request: Request,
        spare: &mut Spare,
        origin: &Origin,
        route: Route,
    ) -> Result<Response> {
        let (deadline, mut retry) = (self.deadline, None);
        let start_retry = || Retry::new(route.clone(), deadline);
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
        let mut attempt = Attempt::first(newest, &route, spare.replayable());
        loop {
            let applied =
                self.settings.header.apply(attempt.token(), self.owner, request.headers_mut());
            self.takes_token = applied.map_err(Error::middleware)?;
            let result = self.pass_on(request).await;
            if !self.takes_token {
                return result;
            }
            let (outcome, hold) = match self.judge(&result, spare, origin) {
                Outcome::Accepted => {
                    attempt.note_accepted(&route.account, &route.name);
                    return result;
                }
                Outcome::Unchecked => return result,
                outcome => (outcome, spare.hold()),
            };
            let retry = retry.get_or_insert_with(start_retry);
            let next = match outcome {
                Outcome::Rejected { may_replay } => {
                    let headers = result.as_ref().ok().map(Response::headers);
                    let is_final = !may_replay || hold.is_none();
                    let how = Rejection {
                        is_final,
                        cut: false,
                        claims: headers.and_then(challenge::claims),
                    };
                    before(deadline, retry.after_rejection(&attempt, REASON, how)).await?
                }
                _ if hold.is_none() => return result,
                _ => before(deadline, retry.after_unsent(&attempt, Event::Unsent)).await?,
            };
            (attempt, request) = match next.map(|next| (next, spare.rewind())) {
                Ok((next, Some(again))) => (next, again),
                Err(Stop::Provider(error)) => return Err(Error::middleware(error)),
                _ if matches!(outcome, Outcome::Unsent) => return result,
                _ => return result.map_err(failure::explain_cut),
            };
        }
    }

    fn judge(&self, result: &Result<Response>, spare: &Spare, origin: &Origin) -> Outcome {
        let request = spare.request();
        let response = match result {
            Ok(response) => response,
            Err(error) if failure::is_unsent(error, request.url()) && origin.was_reached() => {
                return Outcome::Unsent;
            }
            Err(error) if spare.has_body() && failure::is_cut_off(error) => {
                tracing::debug!(reason = %REASON, "an upload was cut off, perhaps for its token");
                return Outcome::Rejected { may_replay: self.settings.is_safe_to_repeat(request) };
            }
            Err(_) => return Outcome::Unchecked,
        };
        origin.note_reached();
        let (sent, answered) = (request.url(), address_of(response, request));
        if same_origin(sent, answered) && self.settings.is_rejection(response) {
            tracing::debug!(reason = %REASON, "token rejected with HTTP {}", response.status().as_u16());
            // Either the client has followed a redirect, or a later middleware has changed the address.
            let has_moved = (sent.path(), sent.query()) != (answered.path(), answered.query());
            Outcome::Rejected { may_replay: !has_moved || request.method().is_safe() }
        } else if response.status().is_server_error() {
            // A proxy can send its own errors without having looked at the token.
            Outcome::Unchecked
        } else {
            Outcome::Accepted
        }
    }
}

async fn before<T>(deadline: Option<Instant>, token: impl Future<Output = T>) -> Result<T> {
    let late =
        || io::Error::new(io::ErrorKind::TimedOut, "the timeout passed while waiting for a token");
    rt::before(deadline, token).await.ok_or_else(|| Error::middleware(late()))
}
