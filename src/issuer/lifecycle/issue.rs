//! Starts a session: by password, by code, or on the application's word.

use std::fmt;
use std::time::Duration;

use secrecy::{ExposeSecret as _, SecretString};

use super::secret::{Secret, new_id};
use super::{Credentials, Issuer, User};
use crate::issuer::database::{NewToken, Warrant, millis, now};
use crate::issuer::{Claims, IssuerError, IssuerErrorKind};
use crate::rt::wall_clock;
use crate::token::Token;

/// What a client is given at a login or a refresh.
#[derive(Clone)]
pub struct IssuedTokens {
    access_token: Token,
    refresh_token: SecretString,
    expires_in: Duration,
    session_id: String,
    user: User,
}

impl IssuedTokens {
    /// The JWT. Keep it out of logs.
    pub fn access_token(&self) -> &str {
        self.access_token.expose()
    }

    /// The token for the next refresh. With rotation off, it is the same as before. Keep it out of
    /// logs.
    pub fn refresh_token(&self) -> &str {
        self.refresh_token.expose_secret()
    }

    /// The access token's lifetime.
    pub fn expires_in(&self) -> Duration {
        self.expires_in
    }

    /// The session's id.
    pub fn session_id(&self) -> &str {
        &self.session_id
    }

    /// Whose tokens they are.
    pub fn user(&self) -> &User {
        &self.user
    }
}

impl fmt::Debug for IssuedTokens {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("IssuedTokens")
            .field("user_id", &self.user.id())
            .field("session_id", &self.session_id)
            .finish_non_exhaustive()
    }
}

impl Issuer {
    /// Checks the credentials with the application's [`Users`](crate::issuer::Users), and starts a
    /// session for that user.
    ///
    /// # Errors
    ///
    /// [`IssuerErrorKind::BadCredentials`] if the application does not accept the credentials.
    pub async fn login(&self, credentials: &Credentials) -> Result<IssuedTokens, IssuerError> {
        let wrong = || IssuerError::new(IssuerErrorKind::BadCredentials, "wrong credentials");
        // A password that was changed while it was being checked is checked again.
        for _ in 0..3 {
            let version = self.0.database.last_version().await?;
            let user = self.0.users.by_password(credentials).await?.ok_or_else(wrong)?;
            if let Some(issued) = self.start_session(user, Warrant::CheckedAt(version)).await? {
                return Ok(issued);
            }
        }
        Err(IssuerError::new(IssuerErrorKind::Unavailable, "the user was revoked at each try"))
    }

    /// Starts a session for a user whom the application has authenticated in some other way.
    ///
    /// # Errors
    ///
    /// [`IssuerErrorKind::Misconfigured`] if the user's id or claims cannot be used.
    pub async fn issue(&self, user: User) -> Result<IssuedTokens, IssuerError> {
        self.start_session(user, Warrant::CheckedAt(i64::MAX)).await?.ok_or_else(no_user)
    }

    /// Makes a single-use code that the client can [`exchange`](Self::exchange) for tokens. Put it
    /// in a redirect, so that no token appears in the URL. It needs no escaping there. Keep it out
    /// of logs.
    ///
    /// # Errors
    ///
    /// [`IssuerErrorKind::Misconfigured`] if the user's id cannot be used.
    pub async fn create_code(&self, user_id: &str) -> Result<String, IssuerError> {
        check_id(user_id)?;
        let (code, expires_at) = (Secret::random()?, now() + millis(self.0.settings.code_lifetime));
        self.0.database.add_code(&code.sha256(), user_id, expires_at).await?;
        Ok(code.expose().to_owned())
    }

    /// Spends a code, and starts a session for its user.
    ///
    /// # Errors
    ///
    /// A [refusal](IssuerError::is_refusal) if the code is unknown, used or expired.
    pub async fn exchange(&self, code: &str) -> Result<IssuedTokens, IssuerError> {
        let hash = Secret::parse(code.trim()).ok_or(IssuerError::invalid("not a code"))?.sha256();
        let (user_id, expires_at) = self.0.database.find_code(&hash).await?.ok_or_else(no_code)?;
        if expires_at <= now() {
            return Err(IssuerError::new(IssuerErrorKind::Expired, "the code has expired"));
        }
        let user = self.0.users.by_id(&user_id).await?.ok_or_else(no_user)?;
        self.start_session(user, Warrant::Code(&hash)).await?.ok_or_else(no_code)
    }

    /// `None` if the warrant no longer holds.
    async fn start_session(
        &self,
        user: User,
        warrant: Warrant<'_>,
    ) -> Result<Option<IssuedTokens>, IssuerError> {
        check_id(user.id())?;
        let (session, secret) = (new_id(), Secret::random()?);
        let token = self.new_token(&secret, None).await?;
        let issued = self.pair(user, &session, &token.id, &secret)?;
        let started =
            self.0.database.start_session((issued.user.id(), &session), &token, warrant).await?;
        Ok(started.then_some(issued))
    }

    pub(super) async fn new_token(
        &self,
        secret: &Secret,
        salt: Option<String>,
    ) -> Result<NewToken, IssuerError> {
        let hash = secret.hash(self.0.settings.bcrypt_cost).await?;
        let created_at = now();
        let expires_at = created_at + millis(self.0.settings.refresh_lifetime);
        Ok(NewToken { id: new_id(), hash, salt, created_at, expires_at })
    }

    /// Signs an access token to go with a refresh token. It comes before the write, so that nothing can
    /// fail once the old token is spent.
    pub(super) fn pair(
        &self,
        user: User,
        session_id: &str,
        token_id: &str,
        secret: &Secret,
    ) -> Result<IssuedTokens, IssuerError> {
        let settings = &self.0.settings;
        let custom = user.claims.as_ref();
        let custom = custom.map_err(|why| IssuerError::misconfigured(format!("claims: {why}")))?;
        let mut claims = Claims::new(user.id(), settings.access_lifetime)
            .with_refresh_token_id(token_id)
            .with_custom(custom);
        claims = settings.issuer.iter().fold(claims, Claims::with_issuer);
        claims = settings.audience.iter().fold(claims, Claims::with_audience);
        claims = user.scope.iter().fold(claims, Claims::with_scope);
        if settings.not_before {
            claims = claims.with_not_before(wall_clock());
        }
        Ok(IssuedTokens {
            access_token: self.0.key.sign(&claims)?,
            refresh_token: secret.token(token_id),
            expires_in: Duration::from_secs(settings.access_lifetime.as_secs()),
            session_id: session_id.to_owned(),
            user,
        })
    }
}

/// PostgreSQL can neither store a NUL nor index a long text.
fn check_id(id: &str) -> Result<(), IssuerError> {
    if id.is_empty() || id.len() > 1024 || id.contains('\0') {
        return Err(IssuerError::misconfigured(
            "a user's id must have 1 to 1,024 bytes, and no NUL",
        ));
    }
    Ok(())
}

fn no_code() -> IssuerError {
    IssuerError::new(IssuerErrorKind::NotFound, "the code is unknown or used")
}

pub(super) fn no_user() -> IssuerError {
    IssuerError::new(IssuerErrorKind::BadCredentials, "the user no longer exists")
}
