use std::fs;
use std::process::Command;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use futures_util::StreamExt as _;
use futures_util::future::join_all;
use tokio::time::sleep;
use tonic_reauth::issuer::{Algorithm, Claims, SigningKey, Verifier};
use tonic_reauth::testing::MockNotifier;
use tonic_reauth::*;

use crate::common::peer::{Peer, run, script};
use crate::common::*;

/// The manager refreshes about halfway through it, which leaves Envoy time to learn the new key.
const LIFETIME: Duration = Duration::from_secs(16);
/// How long the provider signs with the new key before it publishes it.
const KEY_DELAY: Duration = Duration::from_secs(3);

/// Signs its first token with the old key, and all others with the new one.
struct Provider {
    old: SigningKey,
    new: SigningKey,
    issued: Mutex<Vec<String>>,
    rotated: OnceLock<Instant>,
}

impl Provider {
    fn new() -> Self {
        let [old, new] = ["old", "new"].map(|id| {
            let pem = run(Command::new("openssl").args(["genpkey", "-algorithm", "RSA"]));
            SigningKey::new(id, Algorithm::Rs256, pem).unwrap()
        });
        Self { old, new, issued: Mutex::default(), rotated: OnceLock::new() }
    }

    fn issue(&self) -> CachedTokens {
        let mut issued = self.issued.lock().unwrap();
        let key = if issued.is_empty() {
            &self.old
        } else {
            self.rotated.get_or_init(Instant::now);
            &self.new
        };
        let token = key.sign(&Claims::new("alice", LIFETIME).with_issuer("provider")).unwrap();
        issued.push(token.expose().to_owned());
        CachedTokens::new(token.expose())
    }

    fn key_set(&self) -> String {
        let published = self.rotated.get().is_some_and(|since| since.elapsed() >= KEY_DELAY);
        let keys = [Some(&self.old), published.then_some(&self.new)];
        Verifier::new(keys.into_iter().flatten().map(SigningKey::verifying_key)).jwks()
    }
}

async fn start_envoy(provider: Arc<Provider>, notifier: &MockNotifier) -> Peer {
    let key_set = axum::routing::get(move || std::future::ready(provider.key_set()));
    let keys = serve(axum::Router::new().route("/", key_set)).await;
    let backend = serve(notifier.routes().into_axum_router()).await;
    let [keys, backend] = [&keys, &backend].map(|url| url.rsplit(':').next().unwrap());

    let mut envoy = Peer::new();
    let config = fs::read_to_string(script("envoy.yaml"))
        .unwrap()
        .replace("@PORT@", &envoy.port.to_string())
        .replace("@KEYS@", keys)
        .replace("@BACKEND@", backend);
    fs::write(envoy.path("envoy.yaml"), config).unwrap();
    let arguments =
        "-c envoy.yaml --disable-hot-restart --concurrency 1 --file-flush-interval-msec 50";
    envoy.start(Command::new("envoy").args(arguments.split(' '))).await;
    envoy
}

/// A line of Envoy's access log.
#[derive(Debug)]
struct Logged {
    rejected: bool,
    stream: bool,
    old_key: bool,
}

fn access_log(envoy: &Peer, old_token: &str) -> Vec<Logged> {
    let log = fs::read_to_string(envoy.path("access.log")).unwrap();
    let whole_lines = log.split_inclusive('\n').filter(|line| line.ends_with('\n'));
    whole_lines
        .map(|line| Logged {
            rejected: line.starts_with("jwt_authn_access_denied"),
            stream: line.contains("/Watch "),
            old_key: line.contains(old_token),
        })
        .collect()
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Envoy and openssl: run scripts/interop"]
async fn a_key_that_the_proxy_learns_late_costs_no_call_and_no_message() {
    let (provider, notifier) = (Arc::new(Provider::new()), MockNotifier::default());
    let envoy = start_envoy(provider.clone(), &notifier).await;
    let source = provider.clone();
    let tokens = TokenManager::builder(source_fn(move |_| std::future::ready(Ok(source.issue()))));
    let channel = AuthLayer::new(tokens.build()).connect_lazy(envoy.endpoint()).unwrap();

    // By then the old token has expired, for Envoy too.
    let end = Instant::now() + LIFETIME + Duration::from_secs(3);
    let call = async |kind: Kind| {
        let mut client = Client::new(channel.clone());
        while Instant::now() < end {
            let outcome = promptly(kind.call(&mut client)).await;
            outcome.unwrap_or_else(|status| panic!("{kind:?}: {status:?}"));
            sleep(Duration::from_millis(20)).await;
        }
    };
    let follow = async {
        let mut events = watch(&channel, "topic");
        while Instant::now() < end {
            let sequence = notifier.publish("topic", 1);
            assert_eq!(promptly(events.next()).await.unwrap().unwrap().sequence, sequence);
            sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::join!(join_all(Kind::ALL.map(call)), follow);

    let issued = provider.issued.lock().unwrap().clone();
    let log = access_log(&envoy, &issued[0]);
    let rejections = log.iter().filter(|call| call.rejected && !call.old_key).count();
    println!("{} attempts, {rejections} rejected, {} tokens", log.len(), issued.len());
    assert!(rejections > 0, "Envoy never rejected the new key");
    for stream in [false, true] {
        let last = log.iter().rfind(|call| call.stream == stream).unwrap();
        assert!(!last.rejected && !last.old_key, "the new key is not in use: {last:?}");
    }
}
