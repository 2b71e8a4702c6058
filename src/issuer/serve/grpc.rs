use std::convert::Infallible;

use tonic::body::Body;
use tonic::metadata::MetadataValue;
use tonic::server::NamedService;
use tonic::{Request, Response, Status};
use tower::Service;

use super::Failure;
use super::fields::MAX_BODY;
use crate::issuer::wire::REFUSAL;
use crate::issuer::wire::proto::issuer_server::{self, IssuerServer};
use crate::issuer::wire::proto::logout_request::Token;
use crate::issuer::wire::proto::{
    ExchangeRequest, LoginRequest, LogoutReply, LogoutRequest, RefreshRequest, Tokens,
};
use crate::issuer::{Credentials, IssuedTokens, Issuer, IssuerError, RevocationReason};

impl Issuer {
    /// The service of `proto/issuer.proto`, for tonic's `add_service`. If a
    /// [`VerifyLayer`](crate::issuer::VerifyLayer) wraps the whole server, exempt
    /// [`GRPC_PATH`](crate::issuer::GRPC_PATH).
    pub fn grpc_service(
        &self,
    ) -> impl Service<
        http::Request<Body>,
        Response = http::Response<Body>,
        Error = Infallible,
        Future: Send + 'static,
    > + NamedService
    + Clone
    + Send
    + Sync
    + use<> {
        IssuerServer::new(Grpc(self.clone())).max_decoding_message_size(MAX_BODY)
    }
}

struct Grpc(Issuer);

type Reply<T> = Result<Response<T>, Status>;

#[tonic::async_trait]
impl issuer_server::Issuer for Grpc {
    async fn login(&self, request: Request<LoginRequest>) -> Reply<Tokens> {
        let (metadata, extensions, LoginRequest { username, password }) = request.into_parts();
        let credentials = Credentials::new(username, password);
        tokens(self.0.login(&credentials.sent_with(metadata.into_headers(), extensions)).await)
    }

    async fn refresh(&self, request: Request<RefreshRequest>) -> Reply<Tokens> {
        tokens(self.0.refresh(&request.into_inner().refresh_token).await)
    }

    async fn exchange(&self, request: Request<ExchangeRequest>) -> Reply<Tokens> {
        tokens(self.0.exchange(&request.into_inner().code).await)
    }

    async fn logout(&self, request: Request<LogoutRequest>) -> Reply<LogoutReply> {
        let reason = RevocationReason::Logout;
        let revoked = match request.into_inner().token {
            Some(Token::AccessToken(token)) => self.0.revoke_access_token(&token, reason).await,
            Some(Token::RefreshToken(token)) => self.0.revoke_refresh_token(&token, reason).await,
            None => return Err(Status::invalid_argument("the request has no token")),
        };
        revoked.map(|()| Response::new(LogoutReply {})).map_err(status)
    }
}

fn tokens(issued: Result<IssuedTokens, IssuerError>) -> Reply<Tokens> {
    let issued = issued.map_err(status)?;
    Ok(Response::new(Tokens {
        access_token: issued.access_token().to_owned(),
        refresh_token: issued.refresh_token().to_owned(),
        expires_in: issued.expires_in().as_secs(),
        user_id: issued.user().id().to_owned(),
        user_json: issued.user().to_json().to_string(),
    }))
}

fn status(error: IssuerError) -> Status {
    let failure = Failure::from(error);
    match failure {
        Failure::Refused => {
            let mut status = Status::unauthenticated(failure.message());
            status.metadata_mut().insert(REFUSAL, MetadataValue::from_static("1"));
            status
        }
        Failure::Unavailable => Status::unavailable(failure.message()),
        Failure::Internal => Status::internal(failure.message()),
    }
}
