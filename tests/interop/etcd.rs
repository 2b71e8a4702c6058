use std::process::Command;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tonic_reauth::TokenRefreshReason::*;
use tonic_reauth::*;

use self::client::proto::auth_client::AuthClient;
use self::client::proto::kv_client::KvClient;
use self::client::proto::*;
use crate::peer::{Peer, free_port, run};

#[path = "../../examples/etcd/client.rs"]
mod client;

/// etcd with a root user, and JWTs that last two seconds.
struct Etcd {
    peer: Peer,
    cluster_url: String,
}

impl Etcd {
    async fn new() -> Self {
        let mut etcd =
            Self { peer: Peer::new(), cluster_url: format!("http://127.0.0.1:{}", free_port()) };
        for arguments in ["genrsa -out key.pem 2048", "rsa -in key.pem -pubout -out public.pem"] {
            run(Command::new("openssl")
                .args(arguments.split(' '))
                .current_dir(etcd.peer.dir.path()));
        }
        etcd.start().await;
        for arguments in
            ["user add root:secret", "role add root", "user grant-role root root", "auth enable"]
        {
            run(Command::new("etcdctl")
                .args(["--endpoints", &etcd.peer.url()])
                .args(arguments.split(' ')));
        }
        etcd
    }

    async fn start(&mut self) {
        let (url, cluster) = (self.peer.url(), &self.cluster_url);
        let arguments = format!(
            "--data-dir data --bcrypt-cost 4 --heartbeat-interval 20 --election-timeout 200 \
             --auth-token jwt,pub-key=public.pem,priv-key=key.pem,sign-method=RS256,ttl=2s \
             --listen-client-urls {url} --advertise-client-urls {url} --listen-peer-urls {cluster} \
             --initial-advertise-peer-urls {cluster} --initial-cluster default={cluster}"
        );
        self.peer.start(Command::new("etcd").args(arguments.split(' '))).await;
    }

    fn connect(&self, password: &str) -> (client::Etcd, Reasons) {
        let reasons = Reasons::default();
        let hooks = |tokens: TokenManagerBuilder| tokens.hooks(reasons.clone());
        (client::connect(self.peer.endpoint(), "root", password, hooks).unwrap(), reasons)
    }
}

#[derive(Clone, Default)]
struct Reasons(Arc<Mutex<Vec<TokenRefreshReason>>>);

impl Reasons {
    fn count(&self, reason: TokenRefreshReason) -> usize {
        self.0.lock().unwrap().iter().filter(|&&seen| seen == reason).count()
    }
}

impl TokenRefreshHooks for Reasons {
    async fn on_refresh_start(&self, context: TokenRefreshContext) -> Result<(), BoxError> {
        self.0.lock().unwrap().push(context.reason());
        Ok(())
    }
}

async fn put(channel: &client::Etcd, key: &str) -> Result<i64, tonic::Status> {
    let reply =
        KvClient::new(channel.clone()).put(Entry { key: key.into(), value: "v".into() }).await?;
    Ok(reply.into_inner().header.unwrap().revision)
}

#[tokio::test]
#[ignore = "needs etcd: run scripts/interop"]
async fn calls_live_through_five_expiries_and_a_role_change() {
    let etcd = Etcd::new().await;
    let (channel, reasons) = etcd.connect("secret");
    let (start, mut revision) = (Instant::now(), put(&channel, "key").await.unwrap());
    let mut changed = false;
    while start.elapsed() < Duration::from_secs(11) {
        if start.elapsed() > Duration::from_secs(5) && !std::mem::replace(&mut changed, true) {
            AuthClient::new(channel.clone()).role_add(Role { name: "new".into() }).await.unwrap();
        }
        // Each write lands once, though some are sent twice.
        revision += 1;
        assert_eq!(put(&channel, "key").await.unwrap(), revision);
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    assert!(reasons.count(ExpiredCachedToken) >= 5, "{:?}", reasons.0);
    assert!(reasons.count(TransportUnauthenticated) >= 1, "{:?}", reasons.0);

    let status = put(&etcd.connect("wrong").0, "key").await.unwrap_err();
    assert!(status.message().starts_with("login refused"), "{status}");
}

#[tokio::test]
#[ignore = "needs etcd: run scripts/interop"]
async fn a_token_that_expires_sooner_than_stated_is_replaced_on_rejection() {
    let etcd = Etcd::new().await;
    let channel = etcd.peer.endpoint().connect_lazy();
    let tokens = TokenManager::builder(source_fn(move |_| {
        let mut auth = AuthClient::new(channel.clone());
        async move {
            let reply =
                auth.authenticate(Login { name: "root".into(), password: "secret".into() }).await;
            let token = reply.map_err(SourceError::transient)?.into_inner().token;
            Ok(CachedTokens::new(token).with_lifetime(Duration::from_secs(3600)))
        }
    }));
    let reasons = Reasons::default();
    let layer = AuthLayer::new(tokens.hooks(reasons.clone()).build());
    let layer = layer.header(HeaderFormat::bare_in("token".parse().unwrap()));
    let channel = layer.connect_lazy(etcd.peer.endpoint()).unwrap();
    let start = Instant::now();
    while reasons.count(TransportUnauthenticated) < 5 {
        assert!(start.elapsed() < Duration::from_secs(60), "the tokens did not expire");
        put(&channel, "key").await.unwrap();
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}
