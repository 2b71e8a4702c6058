use std::collections::BTreeMap;
use std::process::Command;
use std::time::{Duration, UNIX_EPOCH};

use redis::{Connection, TypedCommands as _};
use tonic::Code;
use tonic_reauth::store::{RedisStore, TokenStore};
use tonic_reauth::testing::{MockServer, StoreSuite};
use tonic_reauth::{AuthLayer, CachedTokens, TokenManager};

use crate::common::peer::Peer;
use crate::common::*;
use crate::released;

async fn run(peer: &mut Peer) {
    let mut command = Command::new("redis-server");
    command.args(["--bind", "127.0.0.1", "--save", "", "--requirepass", "hunter2", "--port"]);
    peer.start(command.arg(peer.port.to_string())).await;
}

pub(crate) async fn start() -> (Peer, String) {
    let mut peer = Peer::new();
    run(&mut peer).await;
    let url = format!("redis://:hunter2@127.0.0.1:{}", peer.port);
    (peer, url)
}

fn connect(url: &str) -> (Connection, [RedisStore; 2]) {
    let direct = redis::Client::open(url).unwrap().get_connection().unwrap();
    (direct, [(); 2].map(|()| RedisStore::new(url).unwrap()))
}

#[tokio::test]
#[ignore = "needs Redis: run scripts/interop"]
async fn passes_the_suite_and_reads_the_released_form() {
    let (_peer, url) = start().await;
    let (mut direct, [first, second]) = connect(&url);
    StoreSuite::new(first.clone(), second).run().await.unwrap();

    let entry = r#"{"expires_at":9.0,"id_token":"i","issued_at":1.0,"refresh_token":"r"}"#;
    direct.hset("{tonic-reauth}:tokens", "a", entry).unwrap();
    let tokens = first.load("a").await.unwrap().unwrap();
    assert_eq!(tokens.expires_at(), Some(UNIX_EPOCH + Duration::from_secs(9)));
    first.prefix("app").save("b", &tokens).await.unwrap();
    assert_eq!(direct.hget("{app}:tokens", "b").unwrap().unwrap(), entry);
}

#[tokio::test]
#[ignore = "needs Redis: run scripts/interop"]
async fn the_keys_of_the_first_release_open_whole() {
    let (_peer, url) = start().await;
    let (mut direct, [store, _]) = connect(&url);
    let keys: BTreeMap<String, BTreeMap<String, String>> =
        serde_json::from_str(&released::fixture("redis.json")).unwrap();
    for (key, hash) in keys {
        direct.hset_multiple(key, &Vec::from_iter(hash)).unwrap();
    }
    released::assert_whole(&store).await;
}

#[tokio::test]
#[ignore = "needs Redis: run scripts/interop"]
async fn a_holder_that_lost_its_lease_cannot_overwrite_newer_tokens() {
    let (_peer, url) = start().await;
    let (mut direct, [stalled, other]) = connect(&url);
    let stored = async || other.load("a").await.unwrap().unwrap().id_token().to_owned();
    let lost = stalled.lock("a").await.unwrap();
    assert_eq!(direct.del("{tonic-reauth}:lease:a").unwrap(), 1);

    // While nobody else has written, its tokens are the newest, and must not be thrown away.
    stalled.save("a", &CachedTokens::new("late")).await.unwrap();
    assert_eq!(stored().await, "late");

    let _held = promptly(other.lock("a")).await.unwrap();
    other.save("a", &CachedTokens::new("newer")).await.unwrap();
    stalled.save("a", &CachedTokens::new("older")).await.unwrap_err();
    stalled.clear("a").await.unwrap_err();
    assert_eq!(stored().await, "newer");

    drop(lost);
    let again = tokio::time::timeout(Duration::from_millis(300), stalled.lock("a")).await;
    assert!(again.is_err(), "it released the other's lease");
}

#[tokio::test]
#[ignore = "needs Redis: run scripts/interop"]
async fn valid_tokens_serve_while_redis_is_down_and_the_login_outlives_it() {
    let ((mut peer, url), server) = (start().await, MockServer::start().await.unwrap());
    let (auth, store) = (server.auth(), RedisStore::new(&url).unwrap());
    let tokens = TokenManager::builder(auth.source()).store(store.clone(), "a").build();
    let layer = AuthLayer::new(tokens.clone());
    let mut client = Client::new(layer.connect_lazy(server.endpoint()).unwrap());
    client.unary(say("a")).await.unwrap();

    peer.kill();
    let error = tokens.refresh_and_get().await.unwrap_err();
    assert!(!format!("{error:?} {store:?}").contains("hunter2"));
    client.unary(say("a")).await.unwrap();
    auth.revoke_tokens();
    assert_eq!(client.unary(say("a")).await.unwrap_err().code(), Code::Unavailable);
    assert_eq!(auth.refreshes().len(), 1, "a refresh token was spent without the lock");

    run(&mut peer).await;
    promptly(async {
        while client.unary(say("a")).await.is_err() {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    })
    .await;
    assert_ne!(auth.refreshes()[1].reason(), tonic_reauth::TokenRefreshReason::FirstLogin);
    assert_eq!(store.list().await.unwrap(), ["a"]);
}
