//! An authenticated channel to etcd, which logs in over that same channel.

use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Status};
use tonic_reauth::{
    AuthLayer, AuthService, BoxError, CachedTokens, HeaderFormat, SourceError, TokenManager,
    TokenManagerBuilder, TokenRequest, source_fn,
};

#[allow(unreachable_pub, dead_code)]
pub(crate) mod proto {
    tonic::include_proto!("etcdserverpb");
}

pub(crate) type Etcd = AuthService<Channel>;

pub(crate) fn connect(
    endpoint: Endpoint,
    name: &str,
    password: &str,
    configure: impl FnOnce(TokenManagerBuilder) -> TokenManagerBuilder,
) -> Result<Etcd, BoxError> {
    let login = proto::Login { name: name.into(), password: password.into() };
    let tokens = configure(TokenManager::builder(source_fn(log_in)).credentials(login)).build();
    let channel = AuthLayer::new(tokens.clone())
        .header(HeaderFormat::bare())
        // After any change to users or roles, etcd turns good tokens down with another code.
        .classifier(|code, message| {
            code == Code::Unauthenticated || message.ends_with("revision of auth store is old")
        })
        .connect_lazy(endpoint)?;
    tokens.set_credentials(channel.clone());
    Ok(channel)
}

/// A source's calls go out without a token, and never wait for the refresh that they are part of.
async fn log_in(request: TokenRequest) -> Result<CachedTokens, SourceError> {
    let channel = request.required_credentials::<Etcd>()?.clone();
    let login = request.required_credentials::<proto::Login>()?.clone();
    let classify = |status: Status| match status.code() {
        Code::InvalidArgument => SourceError::rejected(status),
        _ => SourceError::transient(status),
    };
    let reply =
        proto::auth_client::AuthClient::new(channel).authenticate(login).await.map_err(classify)?;
    // The expiry is read from the JWT.
    Ok(CachedTokens::new(reply.into_inner().token))
}
