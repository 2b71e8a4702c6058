//! Calls of all four kinds living through an expiry, a revocation, a replica that learns of tokens
//! late, and a provider that fails once. Then a logout stops a call that is waiting.
//!
//! `cargo run --example demo --features testing`

use std::time::Duration;

use futures_util::{TryStreamExt, stream};
use tonic::transport::Channel;
use tonic_reauth::testing::proto::{EchoRequest, echo_client::EchoClient};
use tonic_reauth::testing::{MockAuth, MockServer};
use tonic_reauth::{
    AuthLayer, AuthService, BoxError, CachedTokens, SourceError, TokenManager, TokenRefreshContext,
    TokenRefreshHooks,
};

const KINDS: [&str; 4] = ["unary", "server stream", "client stream", "bidirectional"];

type Client = EchoClient<AuthService<Channel>>;

struct Print;

impl TokenRefreshHooks for Print {
    async fn on_refresh_success(
        &self,
        context: TokenRefreshContext,
        _: &CachedTokens,
    ) -> Result<(), BoxError> {
        println!("    refresh: {} (from {})", context.reason(), context.source());
        Ok(())
    }
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let server = MockServer::start().await?;
    let auth = server.auth();
    let tokens = TokenManager::builder(auth.source()).hooks(Print).build();
    let mut client =
        EchoClient::new(AuthLayer::new(tokens.clone()).connect_lazy(server.endpoint())?);

    println!("no token yet");
    call(&mut client, KINDS[0]).await?;

    for kind in KINDS {
        println!("the token is revoked");
        auth.revoke_tokens();
        call(&mut client, kind).await?;
    }

    for kind in KINDS {
        println!("a short-lived token expires while the client is idle");
        auth.set_token_lifetime(Duration::from_millis(100));
        let short_lived = auth.issue_tokens();
        auth.set_token_lifetime(Duration::from_secs(3600));
        tokens.set_tokens(short_lived).await?;
        tokio::time::sleep(Duration::from_millis(150)).await;
        call(&mut client, kind).await?;
    }

    auth.set_token_lag(Duration::from_millis(200));
    for kind in KINDS {
        println!("the token is revoked, and a replica learns of the next one 200 ms late");
        auth.revoke_tokens();
        call_and_report(&mut client, kind, auth).await?;
    }
    auth.set_token_lag(Duration::ZERO);

    for kind in KINDS {
        println!("the token is revoked, and the provider fails once");
        auth.fail_next_fetches(1, SourceError::transient("HTTP 503"));
        auth.revoke_tokens();
        call_and_report(&mut client, kind, auth).await?;
    }

    println!("no call failed; the provider was asked {} times", auth.refreshes().len());

    println!("a call waits for a late replica, and the user logs out and another logs in");
    auth.set_token_lag(Duration::from_secs(2));
    auth.revoke_tokens();
    let (result, switched) = tokio::join!(client.unary(EchoRequest::default()), async {
        tokio::time::sleep(Duration::from_millis(200)).await;
        tokens.logout().await?;
        auth.set_token_lag(Duration::ZERO);
        tokens.set_tokens(auth.issue_tokens()).await
    });
    switched?;
    let status = result.err().ok_or("the call outlived its login")?;
    println!("    the call stopped: {}", status.message());
    Ok(())
}

/// Makes a call, and prints what the layer did meanwhile.
async fn call_and_report(client: &mut Client, kind: &str, auth: &MockAuth) -> Result<(), BoxError> {
    let (attempts, fetches) = (auth.calls().len(), auth.refreshes().len());
    call(client, kind).await?;
    let (attempts, fetches) = (auth.calls().len() - attempts, auth.refreshes().len() - fetches);
    println!("    attempts: {attempts}, requests to the provider: {fetches}");
    Ok(())
}

/// Plain calls on a generated client. Nothing here knows of tokens.
async fn call(client: &mut Client, kind: &str) -> Result<(), BoxError> {
    let say = |text: &str| EchoRequest { text: text.into(), repeat: 3, ..Default::default() };
    let parts = stream::iter(["ho", "ho", "ho"].map(say));
    let text: String = match kind {
        "unary" => client.unary(say("hohoho")).await?.into_inner().text,
        "client stream" => client.client_stream(parts).await?.into_inner().text,
        _ => {
            let replies = match kind {
                "server stream" => client.server_stream(say("ho")).await?,
                _ => client.bidi(parts).await?,
            };
            replies.into_inner().map_ok(|reply| reply.text).try_collect().await?
        }
    };
    if text != "hohoho" {
        return Err(format!("{kind}: wrong reply {text:?}").into());
    }
    println!("    {kind}: ok");
    Ok(())
}
