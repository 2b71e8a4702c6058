//! `examples/issuer`, as processes.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use futures_util::StreamExt as _;
use futures_util::future::join_all;
use serde_json::Value;
use tonic_reauth::issuer::IssuerSource;
use tonic_reauth::store::{FileStore, TokenStore};
use tonic_reauth::{RefreshFailureAction, TokenError, TokenManager};

use crate::common::peer::{Peer, example, http_client};
use crate::common::postgres::Postgres;
use crate::common::*;

const LOGIN: &str = "username=alice&password=secret";

async fn start(peer: &mut Peer, args: &[&str]) {
    let mut command = example("issuer");
    command.args(["--listen", &format!("127.0.0.1:{}", peer.port), "--user", "alice:secret"]);
    peer.start(command.args(args)).await;
}

async fn ask(request: reqwest::RequestBuilder) -> Result<String, u16> {
    let reply = request.send().await.unwrap();
    if reply.status().is_success() {
        Ok(reply.text().await.unwrap())
    } else {
        Err(reply.status().as_u16())
    }
}

/// The access token, and the form that spends the refresh token.
async fn post(peer: &Peer, route: &str, form: &str) -> Result<(String, String), u16> {
    let request = http_client().post(format!("{}/auth/{route}", peer.url())).body(form.to_owned());
    let reply: Value = serde_json::from_str(&ask(request).await?).unwrap();
    let [access, refresh] = ["accessToken", "refreshToken"].map(|key| reply[key].as_str().unwrap());
    Ok((access.to_owned(), format!("refreshToken={refresh}")))
}

async fn me(peer: &Peer, access: &str) -> Result<String, u16> {
    ask(http_client().get(format!("{}/me", peer.url())).bearer_auth(access)).await
}

#[tokio::test]
#[ignore = "needs the examples built: run scripts/interop"]
async fn a_login_survives_a_kill_and_a_restart() {
    let (mut peer, args) = (Peer::new(), ["--database", "sqlite://auth.db"]);
    start(&mut peer, &args).await;
    let (_, first) = post(&peer, "login", LOGIN).await.unwrap();
    let (access, second) = post(&peer, "refresh-token", &first).await.unwrap();
    peer.kill();
    start(&mut peer, &args).await;

    assert_eq!((me(&peer, &access).await, me(&peer, "x").await), (Ok("alice\n".into()), Err(401)));
    post(&peer, "refresh-token", &second).await.unwrap();
    assert_eq!(post(&peer, "refresh-token", &first).await, Err(401));
    assert_eq!(me(&peer, &access).await, Err(401));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the examples built: run scripts/interop"]
async fn our_client_lives_through_a_hundred_rotations_and_a_theft() {
    let mut peer = Peer::new();
    start(&mut peer, &["--access-lifetime", "3"]).await;
    let (store, asked) = (FileStore::new(peer.path("tokens.json")), Arc::new(AtomicUsize::new(0)));
    let (source, count) = (IssuerSource::new(peer.endpoint().connect_lazy()), asked.clone());
    let tokens = TokenManager::builder(source.password("alice", "secret"))
        .store(store.clone(), "alice")
        .policy(move |_, _: &TokenError| {
            count.fetch_add(1, Relaxed);
            RefreshFailureAction::FallbackToOtp
        })
        .build();
    let channel = channel(&tokens, &peer.url());
    let (mut client, mut ticks) = (Client::new(channel.clone()), notifier(&channel));
    ticks.subscriptions().subscribe("ticks".to_owned());
    let stored =
        async || store.load("alice").await.unwrap().unwrap().refresh_token().unwrap().to_owned();

    // A tick comes every 100 ms, so the server cuts the stream at several expiries.
    let mut spent = Vec::new();
    for round in 1..=100 {
        assert_eq!(promptly(ticks.next()).await.unwrap().unwrap().sequence, round);
        spent.push(stored().await);
        let (refreshed, called) =
            tokio::join!(tokens.refresh_and_get(), Kind::ALL[round as usize % 4].call(&mut client));
        refreshed.unwrap();
        called.unwrap();
        assert!(!spent.contains(&stored().await), "it did not rotate");
    }
    assert_eq!(asked.load(Relaxed), 0);

    let last = format!("refreshToken={}", stored().await);
    assert_eq!(
        post(&peer, "refresh-token", &format!("refreshToken={}", spent[50])).await,
        Err(401)
    );
    assert_eq!(post(&peer, "refresh-token", &last).await, Err(401));
    client.unary(say("a")).await.unwrap();
    assert_eq!(asked.load(Relaxed), 1);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL: run scripts/interop"]
async fn across_two_processes_on_postgres_one_of_64_uses_wins() {
    let (postgres, mut peers) = (Postgres::start().await, [Peer::new(), Peer::new()]);
    let key = peers[0].path("key");
    let args = ["--database", &postgres.url, "--key", Path::to_str(&key).unwrap()];
    join_all(peers.iter_mut().map(|peer| start(peer, &args))).await;
    let one_wins = async |route: &str, form: &str| {
        let mut replies = join_all((0..64).map(|n| post(&peers[n % 2], route, form))).await;
        replies.retain(|reply| *reply != Err(401));
        assert_eq!(replies.len(), 1, "{route}: {replies:?}");
        replies.remove(0).unwrap()
    };
    let at = |n: usize, path: &str| http_client().post(format!("{}{path}", peers[n].url()));

    for round in 0..10 {
        let (access, refresh) = post(&peers[0], "login", LOGIN).await.unwrap();
        let code = ask(at(1, "/code").bearer_auth(&access)).await.unwrap();
        one_wins("refresh-token", &refresh).await;
        let (access, mut refresh) = one_wins("exchange", &format!("code={code}")).await;

        let rotate = async {
            for _ in 0..20 {
                let Ok((_, next)) = post(&peers[0], "refresh-token", &refresh).await else { break };
                refresh = next;
            }
        };
        let logout = async {
            tokio::time::sleep(Duration::from_millis(3 * round)).await;
            ask(at(1, "/auth/logout").bearer_auth(&access)).await.unwrap()
        };
        tokio::join!(rotate, logout);
        assert_eq!(post(&peers[0], "refresh-token", &refresh).await, Err(401));
    }
}
