use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use tonic::Code;
use tower::Layer;

use super::header::HeaderFormat;
use super::rejection::Classifier;
use super::replay::Limit;
use super::service::AuthService;
use super::settings::Settings;
use super::transport::Transport;
use crate::manager::TokenManager;
use crate::provider::CurrentTokenProvider;
use crate::recovery::IfNoLogin;

/// Authenticates the calls of a gRPC client, and keeps it working when its token is rejected.
///
/// ```
/// use tonic::transport::Channel;
/// use tonic_reauth::{AuthLayer, AuthService, TokenManager};
/// use tower::Layer;
///
/// fn authenticated(channel: Channel, tokens: TokenManager) -> AuthService<Channel> {
///     AuthLayer::new(tokens).exempt("/grpc.health.v1.Health/").layer(channel)
/// }
/// ```
///
/// # What is replayed
///
/// - A request of one message is replayed if the rejection comes before any response message.
/// - A streaming request is replayed if the rejection comes before the response headers, and the token
///   has not expired during the call. If its method is [safe to repeat](Self::safe_to_repeat), it is
///   replayed until the first response message.
/// - In any other case, or beyond the [replay limit](Self::replay_limit), the layer cancels the request,
///   gives the caller the rejection, and starts a refresh for the next call.
///
/// A replay has the same metadata, extensions and bytes as the first attempt, except for its token and
/// for a `grpc-timeout` that says how much time is left. If the rejected attempt is still sending, the
/// layer resets it, and the rest of the request goes to the new attempt. [`ResponseBody`] says what
/// differs once the caller has the response headers.
///
/// A call that can be replayed keeps trying for its [patience](Self::patience).
///
/// **Replay assumes that a server which answers `UNAUTHENTICATED` has not acted on the request.**
/// Where that does not hold, use [`no_replay`](Self::no_replay) or [`NoReplay`](crate::NoReplay).
///
/// # Errors that a call can get
///
/// - If the provider has no token, the status is that of its [`TokenError`](crate::TokenError).
/// - If the server rejects new tokens too, the status keeps the server's code, details and metadata,
///   and its message starts with `server rejected a new token too`. The server may want the ID token,
///   another audience or another [header](Self::header), or its clock may be wrong.
/// - The caller gets the server's rejection unchanged if the call cannot be replayed, the server says
///   that no token helps, or the provider has no other token.
/// - If the deadline passes while the layer waits, the status is `DEADLINE_EXCEEDED` and names what the
///   call waited for. If only the first call fails like that, call [`TokenManager::get`] at start-up.
/// - If the server closes the connection with an error and has not processed the call, the layer sends
///   the call only once more, because each such attempt costs other calls their connection. The status
///   is then `UNAVAILABLE`, or `RESOURCE_EXHAUSTED` if the call has over 4 KiB of metadata. In that
///   case use a smaller token, or raise the proxy's limit on headers. A reconnecting stream ends for
///   this only if its metadata is over 4 KiB (8 KiB if the server gave no error) and clearly larger
///   than any that has worked for it. Otherwise it backs off.
///
/// [`ResponseBody`]: crate::ResponseBody
pub struct AuthLayer<P = TokenManager> {
    pub(super) provider: Option<Arc<P>>,
    pub(super) settings: Settings,
}

impl AuthLayer {
    /// A layer with no login of its own, for a gateway. Each call names its tenant with
    /// [`CallProvider::attach`](crate::CallProvider::attach).
    ///
    /// A call that does not is never sent, and fails with `FAILED_PRECONDITION`, unless its method is
    /// [exempt](Self::exempt). The tenant's token replaces one that the caller has put in the metadata.
    pub fn tenants_only() -> Self {
        Self { provider: None, settings: Settings { tenants_only: true, ..Settings::default() } }
    }
}

impl<P: CurrentTokenProvider> AuthLayer<P> {
    /// A layer that sends `authorization: Bearer <token>` with tokens from `provider`.
    pub fn new(provider: P) -> Self {
        Self::optional(Some(provider))
    }

    /// Like [`new`](Self::new), for a client that has one type with or without credentials.
    ///
    /// With `None`, the layer passes each call on as it is: it sends no token, not even that of a
    /// [`CallProvider`](crate::CallProvider), and replays nothing. So it needs no TLS.
    ///
    /// ```
    /// use tonic_reauth::{AuthLayer, TokenManager};
    ///
    /// let for_an_emulator = AuthLayer::<TokenManager>::optional(None);
    /// ```
    pub fn optional(provider: Option<P>) -> Self {
        Self { provider: provider.map(Arc::new), settings: Settings::default() }
    }

    /// Sets what a call does if nobody is logged in: before the first login, after a logout, and
    /// once the provider has refused the refresh token for certain. By default it starts a login.
    ///
    /// A login in the store counts, and so does one whose token has expired. A call or stream that
    /// began in a login never goes on without one. A [`tenants_only`](AuthLayer::tenants_only) layer
    /// ignores this setting.
    ///
    /// With a choice that sends calls without a token:
    ///
    /// - The first call waits until the manager has read its store, and fails if the store cannot be
    ///   read. Later calls look in the store again once a second, and wait up to a second for that.
    /// - Calls do not wait for a login that this process has under way. But if you start a login before
    ///   the store has been read, while another process is logging in, they wait for that process.
    /// - If a call's own login is dead, the manager's policy decides as usual whether to start another.
    #[must_use]
    pub fn if_no_login(mut self, choice: IfNoLogin) -> Self {
        if !self.settings.tenants_only {
            self.settings.limits.if_no_login = choice;
        }
        self
    }

    /// Sets how the token is written into the request. The default is `authorization: Bearer <token>`.
    #[must_use]
    pub fn header(mut self, format: HeaderFormat) -> Self {
        self.settings.header = format;
        self
    }

    /// Sets which statuses mean that the server has rejected the token. `is_rejection` gets each
    /// status's code and message, except for `OK`. By default only `UNAUTHENTICATED` is a
    /// rejection, or a `PERMISSION_DENIED` or `INVALID_ARGUMENT` whose `www-authenticate` says
    /// `invalid_token` or `insufficient_claims`. If you set a function, it alone judges those two.
    ///
    /// Whatever the function says, `UNAUTHENTICATED` is no rejection if its `www-authenticate` says
    /// `insufficient_scope` or `insufficient_user_authentication`. No refresh can help, so the caller gets
    /// that status at once, and a reconnecting stream ends.
    ///
    /// If a rejection's challenge has `claims`, the refresh that it causes [asks for
    /// them](crate::TokenRequest::claims_challenge), and later refreshes do not. If that takes a login
    /// by a person, other calls go on with the challenged token meanwhile. After a prompt that did not
    /// meet the challenge, the next such prompt is put off for a minute, doubling to an hour.
    ///
    /// A proxy's HTTP error reaches the function as the status that gRPC maps it to. For example,
    /// 401 arrives as `UNAUTHENTICATED` with the message `HTTP 401`. A web page with HTTP 200, such
    /// as a login form, arrives as `UNKNOWN`.
    ///
    /// If you stack two layers, give each a function that matches only its own server's rejection. A
    /// rejection then costs a refresh of that one token.
    ///
    /// ```
    /// # use tonic::Code;
    /// # fn set(layer: tonic_reauth::AuthLayer) -> tonic_reauth::AuthLayer {
    /// layer.classifier(|code, message| {
    ///     code == Code::Unauthenticated || message.ends_with("revision of auth store is old")
    /// })
    /// # }
    /// ```
    #[must_use]
    pub fn classifier(
        mut self,
        is_rejection: impl Fn(Code, &str) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.settings.classifier = Classifier::new(is_rejection);
        self
    }

    /// Sends the calls of a method or a whole service without a token.
    ///
    /// Name a method as `/package.Service/Method`, and a service as `/package.Service/`. If you
    /// leave out the leading `/`, the end of the name is enough, as in `Method` or
    /// `Service.Method`.
    ///
    /// The layer recognises a call that its own manager's source makes, and sends it without a token.
    /// It cannot if the call comes from another task, as it does behind a `tower::buffer::Buffer` or
    /// `into_channel`. Exempt the login method in that case.
    #[must_use]
    pub fn exempt(mut self, method: impl AsRef<str>) -> Self {
        self.settings.exempt.add(method.as_ref());
        self
    }

    /// Switches replay off for a method or a whole service. If the server rejects such a call, the
    /// caller gets the rejection and the layer starts a refresh. Names are written as for
    /// [`exempt`](Self::exempt).
    ///
    /// Use it where the server may act on a request and still answer `UNAUTHENTICATED`, for example
    /// by passing on the status of a service behind it.
    #[must_use]
    pub fn no_replay(mut self, method: impl AsRef<str>) -> Self {
        self.settings.no_replay.add(method.as_ref());
        self
    }

    /// Says that a method, or a whole service, does no harm if the server gets it twice. Names are written
    /// as for [`exempt`](Self::exempt).
    ///
    /// The layer then replays its streaming requests from their first message, even if the server
    /// may have acted on some: after the response headers, and when the token expires during the
    /// call. It still replays no call that has delivered a response message. If a method is also
    /// named with [`no_replay`](Self::no_replay), it is not replayed.
    #[must_use]
    pub fn safe_to_repeat(mut self, method: impl AsRef<str>) -> Self {
        self.settings.safe_to_repeat.add(method.as_ref());
        self
    }

    /// Sets how many bytes of a call's request messages the layer keeps for a replay. A call that
    /// sends more is not replayed.
    ///
    /// By default the limit is 4 MiB, and applies only to streaming requests: a request that is
    /// complete when the call starts, as a unary one is, is kept whatever its size. A limit that
    /// you set applies to both kinds.
    ///
    /// After the first 1,024 messages, the 5-byte prefix of each counts too. The layer frees what it
    /// has kept as soon as no replay is possible.
    #[must_use]
    pub fn replay_limit(mut self, bytes: usize) -> Self {
        self.settings.replay_limit = Limit::Any(bytes);
        self
    }

    /// Sets how long a call keeps trying after it is first rejected, or fails to get a token or a
    /// connection. The default is 5 seconds. A call never tries beyond its deadline.
    ///
    /// In that time the call waits for a server that learns of a new token late, for a source or
    /// store that is down, and for a connection that is being replaced. With zero the call never
    /// pauses, and gets one retry unless you set [`max_retries`](Self::max_retries).
    ///
    /// A waiting call also tries older tokens of its login. The pauses and the number of attempts are
    /// not fixed, so set `max_retries` if you need a cap. Once trouble has outlasted a patience, later
    /// calls that meet it fail at once, until one succeeds. If no server has ever answered on the
    /// channel, a call that cannot connect fails at once too.
    #[must_use]
    pub fn patience(mut self, patience: Duration) -> Self {
        self.settings.limits.patience = patience;
        self
    }

    /// Sets the most times that the layer sends a rejected call again. Zero switches replay off. By
    /// default only the [patience](Self::patience) limits the retries.
    ///
    /// A call gets one extra retry if the provider gave it a token that [existed
    /// already](crate::Replacement::adopted), because that token may be stale too.
    #[must_use]
    pub fn max_retries(mut self, retries: u32) -> Self {
        self.settings.limits.max_retries = Some(retries);
        self
    }
}

impl<S: Transport, P: CurrentTokenProvider> Layer<S> for AuthLayer<P> {
    type Service = AuthService<S, P>;

    fn layer(&self, inner: S) -> Self::Service {
        AuthService::new(inner, self.provider.clone(), self.settings.clone())
    }
}

impl<P> Clone for AuthLayer<P> {
    fn clone(&self) -> Self {
        Self { provider: self.provider.clone(), settings: self.settings.clone() }
    }
}

impl<P> fmt::Debug for AuthLayer<P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AuthLayer").field("settings", &self.settings).finish_non_exhaustive()
    }
}
