//! A gateway's crowd: the memory of an idle tenant, and how time grows with the number of tenants.
//!
//! For a profiler, `tenants COUNT` runs one crowd alone.

mod common;

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use tokio::task::JoinSet;
use tonic::transport::Channel;
use tonic::{Request, Status};
use tonic_reauth::store::MemoryStore;
use tonic_reauth::testing::MockNotifier;
use tonic_reauth::testing::proto::{EchoRequest, echo_client::EchoClient};
use tonic_reauth::{AuthLayer, CachedTokens, CallProvider, TokenManager, TokenRequest, source_fn};
use tower::Layer as _;

use crate::common::authority::serve;
use crate::common::{alloc, median};

const ROUNDS: usize = 5;

/// Where the tenants keep their tokens.
#[derive(Clone, Copy, Debug)]
enum Stores {
    None,
    /// One `MemoryStore`, with an account for each.
    Shared,
}

/// A token of 32 bytes names its tenant, and how many revocations came before it.
fn token(tenant: &str, revocations: u32) -> String {
    format!("{tenant:0>24}{revocations:08}")
}

struct Gateway {
    channel: Channel,
    revocations: Arc<AtomicU32>,
}

impl Gateway {
    /// The server fails a call for good if it has the token of another tenant than it names.
    async fn start() -> Self {
        let revocations = Arc::new(AtomicU32::new(0));
        let seen = revocations.clone();
        let check = move |request: Request<()>| {
            let text = |name| request.metadata().get(name).unwrap().to_str().unwrap();
            let sent = text("authorization").trim_start_matches("Bearer ");
            let live = token(text("x-tenant"), seen.load(Relaxed));
            if sent[..24] != live[..24] {
                return Err(Status::internal("sent as another tenant"));
            }
            (sent == live).then_some(request).ok_or(Status::unauthenticated("revoked"))
        };
        Self { channel: serve(MockNotifier::default().routes(), check).await, revocations }
    }

    fn tenants(&self, count: usize, stores: Stores) -> Vec<CallProvider> {
        let (revocations, store) = (self.revocations.clone(), MemoryStore::new());
        let source = Arc::new(source_fn(move |request: TokenRequest| {
            let tokens = CachedTokens::new(token(request.account(), revocations.load(Relaxed)));
            async { Ok(tokens.with_lifetime(Duration::from_secs(3600))) }
        }));
        let tenant = |number: usize| {
            let builder = TokenManager::builder(source.clone());
            CallProvider::new(match stores {
                Stores::None => builder.account(number.to_string()).build(),
                Stores::Shared => builder.store(store.clone(), number.to_string()).build(),
            })
        };
        (0..count).map(tenant).collect()
    }

    /// Starts one call for each tenant, all at once. Returns the seconds until all have succeeded.
    async fn call_all(&self, tenants: &[CallProvider]) -> f64 {
        let client = EchoClient::new(AuthLayer::tenants_only().layer(self.channel.clone()));
        let (start, mut calls) = (Instant::now(), JoinSet::new());
        for (number, tenant) in tenants.iter().enumerate() {
            let (mut client, mut request) = (client.clone(), Request::new(EchoRequest::default()));
            request.metadata_mut().insert("x-tenant", number.into());
            tenant.attach(&mut request);
            calls.spawn(async move { drop(client.unary(request).await.unwrap()) });
        }
        calls.join_all().await;
        start.elapsed().as_secs_f64()
    }

    /// The times of new tenants' first calls, and of their calls after all are revoked.
    async fn crowd(&self, count: usize, stores: Stores) -> [f64; 2] {
        let tenants = self.tenants(count, stores);
        let first = self.call_all(&tenants).await;
        self.revocations.fetch_add(1, Relaxed);
        let revoked = self.call_all(&tenants).await;
        drop(tenants);
        settle().await;
        [first, revoked]
    }

    /// The bytes of each tenant at rest, its timer included: after one call, and after a revocation too.
    async fn idle(&self, stores: Stores) -> [isize; 2] {
        const COUNT: usize = 10_000;
        // The connection and the runtime grow their own tables first.
        self.crowd(COUNT, stores).await;
        let mut bytes = [0; 2];
        alloc::measure(async {
            let tenants = self.tenants(COUNT, stores);
            for each in &mut bytes {
                self.call_all(&tenants).await;
                settle().await;
                *each = alloc::live() / COUNT as isize;
                self.revocations.fetch_add(1, Relaxed);
            }
        })
        .await;
        settle().await;
        bytes
    }
}

/// Lets the tasks that have been told to end do so.
async fn settle() {
    tokio::time::sleep(Duration::from_millis(500)).await;
}

#[tokio::main]
async fn main() {
    let gateway = Gateway::start().await;
    if let Some(count) = std::env::args().find_map(|arg| arg.parse().ok()) {
        return println!("{:.2?} s", gateway.crowd(count, Stores::None).await);
    }
    for stores in [Stores::None, Stores::Shared] {
        let [called, revoked] = gateway.idle(stores).await;
        println!(
            "\nstores: {stores:?}; an idle tenant: {called} bytes, {revoked} after a revocation"
        );
        let mut rounds = Vec::new();
        for _ in 0..ROUNDS {
            rounds
                .push([gateway.crowd(10_000, stores).await, gateway.crowd(100_000, stores).await]);
        }
        println!("{:<20}{:>10}{:>10}{:>10}", "seconds", 10_000, 100_000, "ratio");
        for (part, name) in ["first calls", "all revoked"].into_iter().enumerate() {
            let [few, many] = [0, 1].map(|size| median(rounds.iter().map(|own| own[size][part])));
            let ratio = median(rounds.iter().map(|[few, many]| many[part] / few[part]));
            println!("{name:<20}{few:>10.2}{many:>10.2}{ratio:>9.1}x");
        }
    }
}
