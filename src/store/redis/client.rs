//! A connection that is made on first use, and again after any error.

use std::io;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Cmd, FromRedisValue, RedisResult};

use crate::rt::Mutex;
use crate::token::BoxError;

const TIMEOUT: Duration = Duration::from_secs(3);

pub(super) struct Client {
    server: redis::Client,
    connection: Mutex<Option<MultiplexedConnection>>,
}

impl Client {
    pub(super) fn new(url: &str) -> io::Result<Self> {
        // These messages do not quote the URL, which may hold a password.
        let invalid =
            |error| io::Error::new(io::ErrorKind::InvalidInput, format!("Redis URL: {error}"));
        let server = redis::Client::open(url).map_err(invalid)?;
        Ok(Self { server, connection: Mutex::default() })
    }

    pub(super) fn address(&self) -> String {
        self.server.get_connection_info().addr().to_string()
    }

    /// `command` must be safe to run twice: a kept connection shows that it is dead only by failing.
    pub(super) async fn run<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, BoxError> {
        let kept = self.connection.lock().clone();
        if let Some(mut connection) = kept
            && let Ok(reply) = command.query_async(&mut connection).await
        {
            return Ok(reply);
        }
        *self.connection.lock() = None;
        self.run_anew(command).await.map_err(|error| {
            // A server's message can quote the command, and a parser's the reply. Both hold tokens.
            let local = error.is_io_error().then(|| error.to_string());
            let why = local.unwrap_or_else(|| error.code().unwrap_or(error.category()).to_owned());
            format!("Redis at {}: {why}", self.address()).into()
        })
    }

    async fn run_anew<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(TIMEOUT))
            .set_response_timeout(Some(TIMEOUT));
        let mut connection =
            self.server.get_multiplexed_async_connection_with_config(&config).await?;
        let reply = command.query_async(&mut connection).await?;
        *self.connection.lock() = Some(connection);
        Ok(reply)
    }
}
