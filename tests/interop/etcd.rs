use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use futures_util::TryStreamExt;
use futures_util::future::join_all;
use tonic::Code;
use tonic_reauth::TokenRefreshReason::*;
use tonic_reauth::stream::ReconnectPolicy;
use tonic_reauth::*;

use self::client::proto::auth_client::AuthClient;
use self::client::proto::kv_client::KvClient;
use self::client::proto::*;
use crate::common::etcd::Etcd;
use crate::common::promptly;

#[path = "../../examples/etcd/client.rs"]
mod client;
#[path = "../../examples/etcd/rejection.rs"]
mod rejection;

impl Etcd {
    fn connect(&self, password: &str) -> (client::Etcd, Reasons) {
        self.connect_as("root", password)
    }

    fn connect_as(&self, user: &str, password: &str) -> (client::Etcd, Reasons) {
        let reasons = Reasons::default();
        let hooks = |tokens: TokenManagerBuilder| tokens.hooks(reasons.clone());
        (client::connect(self.peer.endpoint(), user, password, hooks).unwrap(), reasons)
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

#[test]
fn the_example_knows_each_versions_words_for_a_stale_token() {
    for (code, message, stale) in [
        (Code::Unauthenticated, "etcdserver: invalid auth token", true),
        (Code::Unknown, "etcdserver: invalid auth token", true),
        (Code::InvalidArgument, "etcdserver: revision of auth store is old", true),
        (Code::Unknown, "auth: revision in header is old", true),
        (Code::InvalidArgument, "etcdserver: user name is empty", false),
        (Code::PermissionDenied, "etcdserver: permission denied", false),
        (Code::OutOfRange, "etcdserver: mvcc: required revision has been compacted", false),
        (Code::Unknown, "transport error", false),
    ] {
        assert_eq!(rejection::of_call(code, message), stale, "{code:?}: {message}");
    }
}

#[test]
fn the_example_knows_each_versions_words_for_a_refused_watch() {
    for (code, message, stale) in [
        ("Unauthenticated", "etcdserver: invalid auth token", true),
        ("PermissionDenied", "etcdserver: permission denied", true),
        ("InvalidArgument", "etcdserver: revision of auth store is old", true),
        ("OutOfRange", "etcdserver: mvcc: required revision has been compacted", false),
    ] {
        let reason = format!("rpc error: code = {code} desc = {message}");
        assert_eq!(rejection::of_watch(&reason), stale, "{reason}");
    }
    assert!(!rejection::of_watch(""), "the client cancelled the watch itself");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs etcd: run scripts/interop"]
async fn role_changes_in_a_row_cost_eight_writers_no_write() {
    let etcd = Etcd::new().await;
    let ((channel, reasons), (admin, _)) = (etcd.connect("secret"), etcd.connect("secret"));
    for changes in [2, 5, 20] {
        let before = put(&channel, "key").await.unwrap();
        let (rejections, done) = (reasons.count(TransportUnauthenticated), AtomicBool::new(false));
        let write = async || {
            let mut writes = 0;
            loop {
                // The last write starts after the last change.
                let last = done.load(SeqCst);
                put(&channel, "key").await.unwrap_or_else(|error| panic!("{changes}: {error}"));
                writes += 1;
                if last {
                    return writes;
                }
            }
        };
        let change_roles = async {
            for change in 0..changes {
                let role = Role { name: format!("{change} of {changes}") };
                AuthClient::new(admin.clone()).role_add(role).await.unwrap();
            }
            done.store(true, SeqCst);
        };
        let writers = join_all((0..8).map(|_| write()));
        let (writes, ()) = promptly(async { tokio::join!(writers, change_roles) }).await;

        let landed = put(&channel, "key").await.unwrap() - 1 - before;
        assert_eq!(landed, writes.iter().sum::<i64>(), "each write lands once");
        assert!(reasons.count(TransportUnauthenticated) > rejections, "the changes were felt");
    }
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

#[tokio::test]
#[ignore = "needs etcd: run scripts/interop"]
async fn a_watch_sees_every_revision_once_through_a_restart_and_an_expired_token() {
    let mut etcd = Etcd::new().await;
    let (channel, reasons) = etcd.connect("secret");
    let watch = client::watch(channel).policy(
        ReconnectPolicy::new().backoff(Duration::from_millis(50), Duration::from_millis(400)),
    );
    let (keys, handle) = (watch.subscriptions(), watch.handle());
    keys.subscribe((1, "a"));

    let (seen, mut revisions) = tokio::sync::mpsc::unbounded_channel();
    let reader = tokio::spawn(watch.try_for_each(move |reply| {
        reply
            .events
            .into_iter()
            .for_each(|event| seen.send(event.kv.unwrap().mod_revision).unwrap());
        std::future::ready(Ok(()))
    }));
    let mut written = Vec::new();
    let mut write_for = async |etcd: &Etcd, seconds| {
        let (writer, start) = (etcd.connect("secret").0, Instant::now());
        while start.elapsed() < Duration::from_secs(seconds) {
            written.extend([put(&writer, "a").await.unwrap(), put(&writer, "b").await.unwrap()]);
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };

    write_for(&etcd, 4).await;
    keys.subscribe((2, "b"));
    write_for(&etcd, 1).await;
    assert_eq!(handle.last_error().unwrap().code(), Code::Unauthenticated, "refused in-band");
    assert!(reasons.count(FirstLogin) == 1 && reasons.0.lock().unwrap().len() > 1);

    etcd.peer.kill();
    etcd.start().await;
    write_for(&etcd, 3).await;
    assert_ne!(handle.last_error().unwrap().code(), Code::Unauthenticated, "the restart was felt");

    let mut seen = Vec::new();
    while seen.len() < written.len() {
        seen.push(promptly(revisions.recv()).await.unwrap());
    }
    handle.stop();
    reader.await.unwrap().unwrap();
    seen.sort_unstable();
    assert_eq!((seen, revisions.recv().await), (written, None));
}

#[tokio::test]
#[ignore = "needs etcd: run scripts/interop"]
async fn a_watch_on_a_forbidden_key_costs_few_logins_and_says_why() {
    // No token expires here, so each login after the first is the watch's doing.
    let etcd = Etcd::with_token_seconds(3600).await;
    etcd.control(&[
        "user add guest:secret",
        "role add guest",
        "role grant-permission guest read allowed",
        "user grant-role guest guest",
    ]);
    let end = tokio::time::Instant::now() + Duration::from_secs(30);
    let watch = async |keys: &[&'static str], method: &str| {
        let (channel, reasons) = etcd.connect_as("guest", "secret");
        let mut watch = client::watch(channel);
        if method == "rejected_if" {
            watch = watch.rejected_if(|reply| rejection::of_watch(&reply.cancel_reason));
        }
        for topic in (1..).zip(keys.iter().copied()) {
            watch.subscriptions().subscribe(topic);
        }
        // All that the reader is told, in messages and in the status.
        let (mut told, mut changes) = (String::new(), 0);
        let read = watch.try_for_each(|reply| {
            told += &reply.cancel_reason;
            changes += reply.events.len();
            std::future::ready(Ok(()))
        });
        let ending = tokio::time::timeout_at(end, read).await;
        if let Ok(Err(status)) = &ending {
            told += status.message();
        }
        tokio::time::sleep_until(end).await;
        let logins = reasons.0.lock().unwrap().len();
        println!("{keys:?}, {method}: {logins} logins, {changes} changes, told {told:?}");
        (format!("{keys:?}, {method}"), logins, told)
    };
    // A connection that delivers changes to the allowed key looks as if its token worked.
    let write = async {
        let (root, _) = etcd.connect("secret");
        while tokio::time::Instant::now() < end {
            put(&root, "allowed").await.unwrap();
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    let key_sets: [&[_]; 3] =
        [&["forbidden"], &["allowed", "forbidden"], &["forbidden", "allowed"]];
    let watches = ["rejected_because", "rejected_if"]
        .into_iter()
        .flat_map(|method| key_sets.map(|keys| watch(keys, method)));
    let (outcomes, ()) = tokio::join!(join_all(watches), write);
    for (case, logins, told) in outcomes {
        assert!((2..=10).contains(&logins), "{case}: {logins} logins");
        assert!(told.contains("permission denied"), "{case}: {told:?}");
    }
}
