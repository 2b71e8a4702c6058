//! One refresh at a time, in many orders of the tasks.

use futures_util::FutureExt as _;
use futures_util::future::join_all;
use shuttle::future::{spawn, yield_now};

use super::*;
use crate::manager::scope::Scope;
use crate::rt::explore::explore;

/// Issues `id-n` with `refresh-n`, and holds that each refresh token is the newest.
#[derive(Clone, Default)]
struct Rotating(Arc<Mutex<Issued>>);

#[derive(Default)]
struct Issued {
    count: u32,
    stale: u32,
    revoked: Vec<String>,
}

impl TokenSource for Rotating {
    async fn fetch(&self, request: TokenRequest) -> Result<CachedTokens, SourceError> {
        yield_now().await;
        let mut issued = self.0.lock();
        let newest = format!("refresh-{}", issued.count);
        issued.stale += u32::from(request.refresh_token().is_some_and(|token| token != newest));
        issued.count += 1;
        Ok(tokens(issued.count))
    }

    async fn revoke(&self, request: TokenRequest) -> Result<(), SourceError> {
        self.0.lock().revoked.extend(request.refresh_token().map(str::to_owned));
        Ok(())
    }
}

impl Rotating {
    fn manager(&self, store: &MemoryStore) -> TokenManager {
        TokenManager::builder(self.clone()).store(store.clone(), "me").build()
    }

    /// Tokens issued, and stale refresh tokens presented.
    fn counts(&self) -> (u32, u32) {
        let issued = self.0.lock();
        (issued.count, issued.stale)
    }
}

async fn replace(manager: TokenManager, rejected: Token) -> String {
    let context = TokenRefreshContext::new(TransportUnauthenticated);
    text(manager.replace_token(Some(&rejected), context).await.map(Replacement::into_token))
}

#[test]
fn first_callers_share_one_login_though_one_gives_up() {
    explore(Scope::hide, async || {
        let source = Rotating::default();
        let manager = source.manager(&MemoryStore::new());
        let (quitter, callers) = (manager.clone(), [manager.clone(), manager.clone()]);
        spawn(async move { drop(quitter.get().now_or_never()) });
        for got in join_all(callers.map(|manager| spawn(async move { get(&manager).await }))).await
        {
            assert_eq!(got.unwrap(), "id-1");
        }
        assert_eq!(source.counts(), (1, 0));
    });
}

#[test]
fn rejections_of_one_token_at_two_managers_share_one_refresh() {
    explore(Scope::hide, async || {
        let (source, store) = (Rotating::default(), MemoryStore::new());
        let [a, b] = [(); 2].map(|()| source.manager(&store));
        let (old, _) = (a.get().await.unwrap(), b.get().await.unwrap());
        for got in join_all([&a, &a, &b, &b].map(|m| spawn(replace(m.clone(), old.clone())))).await
        {
            assert_eq!(got.unwrap(), "id-2");
        }
        assert_eq!(source.counts(), (2, 0));
    });
}

#[test]
fn a_rejection_beside_a_background_refresh_never_gets_its_token_back() {
    explore(Scope::hide, async || {
        let source = Rotating::default();
        let manager = source.manager(&MemoryStore::new());
        let replacing = spawn(replace(manager.clone(), manager.get().await.unwrap()));
        manager.refresh();
        assert!(["id-2", "id-3"].contains(&&*replacing.await.unwrap()));
        manager.shutdown().await.unwrap();
        assert_eq!(source.counts().1, 0);
    });
}

#[test]
fn a_logout_beside_a_refresh_leaves_no_live_token() {
    explore(Scope::hide, async || {
        let (source, store) = (Rotating::default(), MemoryStore::new());
        let manager = source.manager(&store);
        let replacing = spawn(replace(manager.clone(), manager.get().await.unwrap()));
        manager.logout().await.unwrap();
        assert!(
            ["id-2", "logged out", "logged out: the login has ended"]
                .contains(&&*replacing.await.unwrap())
        );
        manager.shutdown().await.unwrap();

        assert!(manager.current_token().is_none() && store.load("me").await.unwrap().is_none());
        let issued = source.0.lock();
        assert!(issued.revoked.contains(&format!("refresh-{}", issued.count)));
    });
}

#[test]
fn a_shutdown_beside_a_refresh_leaves_the_newest_tokens_stored() {
    explore(Scope::hide, async || {
        let (source, store) = (Rotating::default(), MemoryStore::new());
        let manager = source.manager(&store);
        let replacing = spawn(replace(manager.clone(), manager.get().await.unwrap()));
        manager.shutdown().await.unwrap();
        let stored = store.load("me").await.unwrap().unwrap();
        replacing.await.unwrap();
        assert!(stored.same_tokens(&tokens(source.counts().0)));
    });
}
