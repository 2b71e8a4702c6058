//! Logs in by a browser, a device code or a one-time code, and keeps the login in a file. The second
//! run needs no prompt.
//!
//! ```sh
//! cargo run --example login --features oauth2,cognito,file -- browser https://login.example.com CLIENT_ID
//! cargo run --example login --features oauth2,cognito,file -- device https://login.example.com CLIENT_ID
//! cargo run --example login --features oauth2,cognito,file -- code us-west-2 CLIENT_ID you@example.com
//! ```

use std::process::ExitCode;
use std::time::SystemTime;

use clap::{Parser, Subcommand};
use tonic_reauth::source::{
    CodePrompt, CognitoSource, DevicePrompt, OAuth2Source, OAuth2SourceBuilder,
};
use tonic_reauth::store::FileStore;
use tonic_reauth::{BoxError, TokenManager, TokenRefreshHooks};

#[derive(Parser)]
struct Args {
    /// The token file. By default, `tonic-reauth-login/tokens.json` in your config folder.
    #[arg(long, global = true)]
    file: Option<std::path::PathBuf>,
    /// Revoke and forget the login.
    #[arg(long, global = true)]
    logout: bool,
    #[command(subcommand)]
    login: Login,
}

#[derive(Subcommand)]
enum Login {
    /// By a code that AWS Cognito sends by e-mail.
    Code {
        region: String,
        client_id: String,
        email: String,
        /// Call this URL in place of the region's.
        #[arg(long)]
        endpoint: Option<String>,
    },
    /// By a device code, at an OpenID Connect provider.
    Device(OpenId),
    /// By a browser, at an OpenID Connect provider.
    Browser {
        #[command(flatten)]
        provider: OpenId,
        /// The redirect URI that the provider knows. With no port, a free one is taken.
        #[arg(long, default_value = "http://127.0.0.1/callback")]
        redirect_uri: String,
        /// Listen at this address, such as 0.0.0.0:8400 in a container that publishes that port.
        #[arg(long)]
        listen_on: Option<std::net::SocketAddr>,
        /// Also take the address that the browser ends on, for a browser on another machine.
        #[arg(long)]
        paste: bool,
    },
}

#[derive(clap::Args)]
struct OpenId {
    issuer: String,
    client_id: String,
    /// A scope to ask for, in place of the default ones. Repeat it for each scope.
    #[arg(long = "scope", value_name = "SCOPE", default_values = ["openid", "offline_access"])]
    scopes: Vec<String>,
}

struct Notices;

impl TokenRefreshHooks for Notices {
    async fn on_lock_wait(&self, notice: &str) {
        eprintln!("{notice}");
    }
}

async fn read_code(prompt: CodePrompt) -> Result<String, BoxError> {
    let again = if prompt.attempt() > 1 { "That code did not work. " } else { "" };
    eprintln!("{again}Enter the code sent to {}:", prompt.username());
    read_line().await
}

async fn read_url(request: &str) -> Result<String, BoxError> {
    eprintln!("{request}");
    read_line().await
}

/// A thread of its own does not keep the program from ending, as `spawn_blocking` would. If the browser
/// comes first, the thread still takes the next line, so a program that reads more needs one shared reader.
async fn read_line() -> Result<String, BoxError> {
    let (send, line) = tokio::sync::oneshot::channel();
    std::thread::spawn(|| send.send(std::io::stdin().lines().next()));
    Ok(line.await?.ok_or("nothing was entered")??)
}

async fn show_code(prompt: DevicePrompt) -> Result<(), BoxError> {
    eprintln!("Go to {} and enter {}", prompt.verification_uri(), prompt.user_code());
    Ok(())
}

async fn show_url(url: String) -> Result<(), BoxError> {
    eprintln!("Open {url}");
    Ok(())
}

/// The start of a source, and the account to store its login under.
fn openid(OpenId { issuer, client_id, scopes }: OpenId) -> (OAuth2SourceBuilder, String) {
    let account = format!("{client_id} at {issuer}");
    (OAuth2Source::builder(client_id).issuer(issuer).scopes(scopes), account)
}

async fn run(args: Args) -> Result<(), BoxError> {
    let store = match args.file {
        Some(path) => FileStore::new(path),
        None => FileStore::for_app("tonic-reauth-login")?,
    };
    let tokens = match args.login {
        Login::Code { region, client_id, email, endpoint } => {
            let mut source = CognitoSource::builder(region, client_id).email_otp(read_code);
            if let Some(endpoint) = endpoint {
                source = source.endpoint(endpoint);
            }
            TokenManager::builder(source.build()?).store(store, email)
        }
        Login::Device(provider) => {
            let (source, account) = openid(provider);
            let source = source.device_login(show_code);
            TokenManager::builder(source.build()?).store(store, account)
        }
        Login::Browser { provider, redirect_uri, listen_on, paste } => {
            let (source, account) = openid(provider);
            let mut source = source.browser_login(show_url).redirect_uri(redirect_uri);
            if let Some(address) = listen_on {
                source = source.listen_on(address);
            }
            if paste {
                source = source.pasted_redirect(read_url);
            }
            TokenManager::builder(source.build()?).store(store, account)
        }
    };
    let tokens = tokens.hooks(Notices).build();

    if args.logout {
        tokens.logout().await?;
        println!("Logged out.");
        return Ok(());
    }
    // A real program hands `tokens` to `AuthLayer::new` here.
    let expiry = tokens.get().await?.expires_at();
    match expiry.and_then(|at| at.duration_since(SystemTime::now()).ok()) {
        Some(left) => println!("Logged in. The token lasts {} more seconds.", left.as_secs()),
        None => println!("Logged in."),
    }
    // A refresh that is under way must be saved, or its rotated refresh token is lost.
    Ok(tokens.shutdown().await?)
}

#[tokio::main]
async fn main() -> ExitCode {
    let Err(error) = run(Args::parse()).await else { return ExitCode::SUCCESS };
    eprintln!("error: {error}");
    ExitCode::FAILURE
}
