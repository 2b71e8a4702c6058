use std::sync::Arc;
use std::{fmt, io};

use http::Extensions;
use reqwest::{Request, Response};
use reqwest_middleware::{Error, Middleware, Next, Result};
use tokio::time::Instant;

use super::client::IsOurs;
use super::exchange::Exchange;
use super::origins::Origins;
use super::redirect::{self, Redirects, address_of, has_moved};
use super::settings::Settings;
use super::spare::Spare;
use crate::layer::Owner;
use crate::retry::{Account, CallProvider, Route};
use crate::token::Membership;

/// Authenticates the requests of a `reqwest-middleware` client, and sends a rejected one again.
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
///
/// # After a rejection
///
/// A body of text, bytes or JSON is sent again whatever its size, and a stream or a multipart form up
/// to 4 MiB, unless you set a [`replay_limit`](crate::AuthMiddlewareBuilder::replay_limit). Beyond the
/// limit, or with the [`NoReplay`](crate::NoReplay) extension, the caller gets the rejection and a
/// refresh starts for the next request. If a server that has answered before takes no connection, a
/// request that can be sent again waits for it within its patience.
///
/// Once a path has refused every token for a whole patience, later requests to it fail at once. So do
/// requests to a path that has never worked and seems to differ only by an id: in segments with digits
/// or, for 30 seconds, in one other segment after the first.
///
/// If the caller has set the token's header, the request goes out as it is and never gets the token.
///
/// # Errors
///
/// The middleware's own errors are `Error::Middleware`. Its `downcast_ref` finds:
///
/// - a [`TokenError`](crate::TokenError), if the provider cannot give a token;
/// - an `io::Error` of kind `TimedOut`, if the request's `timeout` runs out while it waits for a token;
/// - the `reqwest::Error`, if the server has cut off an upload that is not [sent
///   again](crate::AuthMiddlewareBuilder::safe_to_repeat). The server may have rejected the token or
///   found the request too large, so check whether it has acted before you repeat the request.
///
/// # Redirects
///
/// The token follows a redirect only while the chain stays among the named origins. After a rejection,
/// only the rejected request of the chain is repeated, so a POST that was carried out and then
/// redirected is not sent again. As with plain reqwest, a stream or a form does not follow a 307 or
/// 308.
///
/// Your own `authorization`, `cookie` and `proxy-authorization`, and a token's header that the caller
/// has set, do not follow a redirect from a named origin to any other origin. A middleware cannot
/// remove one of the client's `default_headers`. So the next server gets such a header with an empty
/// value if it is a named origin or has redirected to itself, or if you have set a classifier or put
/// the token in another header than `authorization`.
///
/// # With other middleware
///
/// Middleware that you add before this one sees one request. Middleware after it sees each attempt with
/// its token, and must not change the request's origin. If it changes the path or query, do not also
/// use the inner `reqwest::Client` by itself: on that client's connections the change looks like a
/// redirect, so a POST is not replayed.
#[derive(Clone)]
pub struct AuthMiddleware {
    pub(super) account: Arc<Account>,
    pub(super) origins: Origins,
    pub(super) settings: Settings,
    pub(super) redirects: Redirects,
    pub(super) is_ours: IsOurs,
}

#[async_trait::async_trait]
impl Middleware for AuthMiddleware {
    async fn handle(
        &self,
        mut request: Request,
        extensions: &mut Extensions,
        next: Next<'_>,
    ) -> Result<Response> {
        if !self.origins.contains(request.url()) {
            // The client follows the redirects of other servers itself, with no token.
            return next.run(request, extensions).await;
        }
        let (account, owner) = match extensions.get::<CallProvider>() {
            Some(own) => (own.account().clone(), Owner::Call),
            None => (self.account.clone(), Owner::Layer),
        };
        let (settings, membership) = (&self.settings, Membership::default());
        let deadline = request.timeout().and_then(|&timeout| Instant::now().checked_add(timeout));
        // Decided once for the chain, because a redirect to another origin takes the caller's header off.
        let takes_token = !settings.header.is_set(request.headers());
        let (is_ours, withheld, followed) = (&self.is_ours, &[], Vec::new());
        let mut exchange = Exchange {
            settings,
            is_ours,
            extensions,
            next,
            deadline,
            owner,
            takes_token,
            withheld,
            followed,
        };
        let mut count = 0;
        while count <= self.redirects.max {
            let mut spare = Spare::of(&mut request);
            let response = match self.origins.find(request.url()).filter(|_| exchange.takes_token) {
                Some(origin) => {
                    let name = [request.method().as_str(), request.url().path()].join(" ").into();
                    let (account, membership) = (account.clone(), membership.clone());
                    let route = Route { account, name, limits: settings.limits, membership };
                    exchange.send(request, &mut spare, origin, route).await?
                }
                None => exchange.pass_on(request).await?,
            };
            count += exchange.followed.len();
            if count > self.redirects.max {
                break;
            }
            let from = address_of(&response, spare.request());
            let is_rejection = || self.origins.contains(from) && settings.is_rejection(&response);
            let to = self.redirects.target(&response, from).filter(|_| !is_rejection());
            let Some(to) = to else { return Ok(response) };
            let mut statuses = std::mem::take(&mut exchange.followed);
            if !self.is_ours.get() && statuses.is_empty() && has_moved(&response, spare.request()) {
                // Another client has followed redirects up to here, and has chosen to stop.
                return Ok(response);
            }
            exchange.takes_token &= statuses.is_empty() && self.origins.contains(&to);
            statuses.push(response.status());
            let Some((next, has_left)) = redirect::follow(spare, &statuses, to, &settings.header)
            else {
                return Ok(response);
            };
            if has_left {
                exchange.withheld = &self.redirects.default_credentials;
            }
            (request, count) = (next, count + 1);
        }
        Err(Error::middleware(io::Error::other("too many redirects")))
    }
}

impl fmt::Debug for AuthMiddleware {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AuthMiddleware")
            .field("origins", &self.origins)
            .field("limits", &self.settings.limits)
            .finish_non_exhaustive()
    }
}
