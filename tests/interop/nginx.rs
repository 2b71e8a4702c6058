use std::fs;
use std::path::PathBuf;
use std::process::Command;

use futures_util::future::try_join_all;
use tonic_reauth::testing::MockServer;
use tonic_reauth::*;

use crate::common::peer::{Peer, script};
use crate::common::*;

/// Tells nginx of each new token.
struct Admit(PathBuf);

impl TokenRefreshHooks for Admit {
    async fn on_refresh_success(
        &self,
        _: TokenRefreshContext,
        tokens: &CachedTokens,
    ) -> Result<(), BoxError> {
        Ok(fs::write(self.0.join(tokens.id_token()), "")?)
    }
}

#[tokio::test]
#[ignore = "needs nginx: run scripts/interop"]
async fn a_proxys_401_costs_no_call() {
    for error_page in ["", "error_page 401 = @unauthenticated;"] {
        let (backend, mut nginx) = (MockServer::start().await.unwrap(), Peer::new());
        let (dir, live) = (nginx.dir.path().to_str().unwrap().to_owned(), nginx.path("live"));
        let config = fs::read_to_string(script("nginx.conf"))
            .unwrap()
            .replace("@PORT@", &nginx.port.to_string())
            .replace("@DIR@", &dir)
            .replace("@BACKEND@", &backend.address().to_string())
            .replace("@ERROR_PAGE@", error_page);
        fs::write(nginx.path("nginx.conf"), config).unwrap();
        fs::create_dir(&live).unwrap();
        nginx
            .start(Command::new("nginx").args(["-p", &dir, "-e", "stderr", "-c", "nginx.conf"]))
            .await;

        let tokens =
            TokenManager::builder(backend.auth().source()).hooks(Admit(live.clone())).build();
        let client =
            Client::new(AuthLayer::new(tokens.clone()).connect_lazy(nginx.endpoint()).unwrap());
        let revoke =
            async || fs::remove_file(live.join(tokens.get().await.unwrap().expose())).unwrap();
        for kind in Kind::ALL {
            revoke().await;
            try_join_all((0..50).map(|_| async { kind.call(&mut client.clone()).await }))
                .await
                .unwrap();
        }
        revoke().await;
        let large = "x".repeat(3_000_000);
        assert!(client.clone().unary(say(&large)).await.unwrap().into_inner().text == large);

        assert_eq!(backend.auth().refreshes().len(), 6);
        assert_eq!(backend.auth().calls().len(), 201, "only the replays reach the backend");
    }
}
