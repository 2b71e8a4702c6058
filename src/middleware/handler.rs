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
                    let name = format!("{} {}", request.method(), request.url().path()).into();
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
