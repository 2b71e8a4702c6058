//! An authenticated channel to etcd, which logs in over that same channel.

use std::collections::HashMap;

use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Status};
use tonic_reauth::stream::NotifierStream;
use tonic_reauth::{
    AuthLayer, AuthService, BoxError, CachedTokens, HeaderFormat, SourceError, TokenManager,
    TokenManagerBuilder, TokenRequest, source_fn,
};

use self::proto::watch_request::{Action, Cancel, Create};
use self::proto::{WatchReply, WatchRequest};
use super::rejection;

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
        .classifier(rejection::of_call)
        .connect_lazy(endpoint)?;
    tokens.set_credentials(channel.clone());
    Ok(channel)
}

/// Every change to the keys that are subscribed to, each under a watch id of your choice.
pub(crate) fn watch(channel: Etcd) -> NotifierStream<(i64, &'static str), WatchReply> {
    let watcher = proto::watch_client::WatchClient::new(channel);
    let request = |action| WatchRequest { action: Some(action) };
    NotifierStream::builder()
        .resume_from(HashMap::<Vec<u8>, i64>::new(), |seen, reply: &WatchReply| {
            let versions = reply.events.iter().filter_map(|event| event.kv.clone());
            seen.extend(versions.map(|version| (version.key, version.mod_revision)));
        })
        .subscribe(move |(watch_id, key): (i64, &'static str), seen| {
            let start_revision = seen.get(key.as_bytes()).unwrap_or(&0) + 1;
            request(Action::Create(Create { key: key.into(), start_revision, watch_id }))
        })
        .unsubscribe(move |(watch_id, _)| request(Action::Cancel(Cancel { watch_id })))
        .open(move |requests, _| {
            let mut watcher = watcher.clone();
            async move { watcher.watch(requests).await }
        })
        // etcd refuses a watch with a message, and keeps the stream open.
        .rejected_because(|reply| {
            let stale = reply.canceled && rejection::of_watch(&reply.cancel_reason);
            stale.then(|| reply.cancel_reason.clone())
        })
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
