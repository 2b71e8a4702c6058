//! A connection that is made on first use, and again after any error.

use redis::aio::MultiplexedConnection;
use redis::{Cmd, FromRedisValue, RedisResult};

use super::server::Server;
use crate::rt::Mutex;
use crate::token::BoxError;

pub(super) struct Client {
    server: Server,
    connection: Mutex<Option<MultiplexedConnection>>,
}

impl Client {
    pub(super) fn new(server: Server) -> Self {
        Self { server, connection: Mutex::default() }
    }

    pub(super) fn server(&self) -> &Server {
        &self.server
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
            format!("Redis at {}: {why}", self.server.address()).into()
        })
    }

    async fn run_anew<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        let mut connection = self.server.connect().await?;
        let reply = command.query_async(&mut connection).await?;
        *self.connection.lock() = Some(connection);
        Ok(reply)
    }
}
