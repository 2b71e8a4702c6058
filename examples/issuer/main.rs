//! An issuer and a protected API, in gRPC and HTTP on one port.
//!
//! ```sh
//! cargo run --example issuer --features issuer-sqlite -- --user alice:secret
//! ```
//!
//! That makes `auth.db` and the signing key `auth.db.key`. In another shell, with `jq`:
//!
//! ```sh
//! url=http://127.0.0.1:8080
//! login() { curl -s $url/auth/login -d username=alice -d password=secret; }
//! spend() { curl -s $url/auth/refresh-token -d "$(echo "$1" | jq '{refreshToken}')"; }
//!
//! first=$(login)
//! second=$(spend "$first")   # a new pair; you can kill and restart the server first
//! spend "$first"             # refused: this is reuse
//! spend "$second"            # refused too: the reuse has ended the session
//!
//! bearer="authorization: Bearer $(login | jq -r .accessToken)"
//! curl -s $url/me -H "$bearer"
//! curl -s $url/auth/exchange -d "code=$(curl -s -X POST $url/code -H "$bearer")"   # a second session
//! curl -s -X POST $url/auth/logout -H "$bearer"
//! ```

mod key;
mod users;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use axum::routing::{get, post};
use axum::serve::ListenerExt as _;
use axum::{Extension, Router};
use clap::Parser;
use tokio::net::TcpListener;
use tonic_reauth::BoxError;
use tonic_reauth::issuer::{Claims, Database, GRPC_PATH, Issuer, VerifyLayer};
use tonic_reauth::testing::MockNotifier;

use crate::users::Passwords;

#[derive(Parser)]
struct Args {
    /// There is no TLS, so keep to loopback.
    #[arg(long, default_value = "127.0.0.1:8080")]
    listen: SocketAddr,
    /// `sqlite://FILE`, or with the feature `issuer-postgres`, `postgres://…`.
    #[arg(long, default_value = "sqlite://auth.db")]
    database: String,
    /// Who may log in. Repeat it for more users.
    #[arg(long, required = true, value_name = "NAME:PASSWORD")]
    user: Vec<String>,
    /// The signing key, which is made if it is missing. By default, beside the SQLite file.
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// How long an access token lasts.
    #[arg(long, default_value_t = 900, value_name = "SECONDS")]
    access_lifetime: u64,
}

async fn run(args: Args) -> Result<(), BoxError> {
    let users = Passwords::parse(&args.user)?;
    let database = Database::connect(&args.database).await?;
    let key = key::load_or_make(&args.key.unwrap_or_else(|| key::default_path(&args.database)))?;
    let issuer = Issuer::builder(database.clone(), key, users)
        .access_lifetime(Duration::from_secs(args.access_lifetime))
        .on_reuse(async |reuse| eprintln!("a token of {} was used twice", reuse.user_id()))
        .build()?;

    // The mock's `Echo` and `Notifier` stand in for your own gRPC services.
    let (notifier, codes) = (MockNotifier::default(), issuer.clone());
    let grpc = notifier.routes().add_service(issuer.grpc_service());
    let me = async |Extension(claims): Extension<Claims>| format!("{}\n", claims.subject());
    // A real server makes a code at the end of an OAuth login, and puts it in the redirect.
    let code = async move |Extension(claims): Extension<Claims>| {
        codes.create_code(claims.subject()).await.map_err(|_| http::StatusCode::SERVICE_UNAVAILABLE)
    };
    let verify = VerifyLayer::new(issuer.verifier())
        .exempt(GRPC_PATH)
        .check_revocation(database)
        .end_streams_at_expiry();
    let protected = grpc.into_axum_router().route("/me", get(me)).route("/code", post(code));
    let app: Router = protected.layer(verify).merge(issuer.router());

    tokio::spawn(async move {
        loop {
            notifier.publish("ticks", 1);
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    });
    tokio::spawn(async move {
        loop {
            if let Err(error) = issuer.purge().await {
                eprintln!("purge: {error}");
            }
            tokio::time::sleep(Duration::from_secs(3600)).await;
        }
    });
    let listener = TcpListener::bind(args.listen).await;
    let listener =
        listener.map_err(|error| format!("cannot listen on {}: {error}", args.listen))?;
    println!("listening on {}", listener.local_addr()?);
    Ok(axum::serve(listener.tap_io(|socket| _ = socket.set_nodelay(true)), app).await?)
}

#[tokio::main]
async fn main() -> ExitCode {
    tracing_subscriber::fmt()
        .with_max_level(tracing::Level::WARN)
        .with_writer(std::io::stderr)
        .init();
    let Err(error) = run(Args::parse()).await else { return ExitCode::SUCCESS };
    eprintln!("error: {error}");
    ExitCode::FAILURE
}
