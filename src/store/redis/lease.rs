//! The lock on an account: a key that lapses unless its holder renews it.

use std::collections::hash_map::RandomState;
use std::hash::BuildHasher as _;
use std::sync::Arc;
use std::time::Duration;

use redis::{Cmd, cmd};

use super::client::Client;
use crate::recovery::Backoff;
use crate::rt::{self, Mutex, wall_clock};
use crate::token::BoxError;

const POLL: Backoff =
    Backoff { first: Duration::from_millis(2), max: Duration::from_millis(200), jitter: 0.5 };

// KEYS are the lease and the hash of tokens. ARGV starts with the holder and the account. An empty
// text stands for no entry.
const ACQUIRE: &str = "
    local holder = redis.call('GET', KEYS[1])
    if holder and holder ~= ARGV[1] then return false end
    redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[3])
    return redis.call('HGET', KEYS[2], ARGV[2]) or ''";
const RENEW: &str = "
    if redis.call('GET', KEYS[1]) ~= ARGV[1] then return 0 end
    return redis.call('PEXPIRE', KEYS[1], ARGV[3])";
const RELEASE: &str = "
    if redis.call('GET', KEYS[1]) ~= ARGV[1] then return 0 end
    return redis.call('DEL', KEYS[1])";
// Redis lets a script that has begun to write go past `maxmemory`, and `PEXPIRE` needs no memory. So
// renewing first saves the new tokens on a server that has filled up during the refresh.
const WRITE: &str = "
    local stored = redis.call('HGET', KEYS[2], ARGV[2]) or ''
    if redis.call('GET', KEYS[1]) == ARGV[1] then redis.call('PEXPIRE', KEYS[1], ARGV[3])
    elseif stored ~= ARGV[4] and stored ~= ARGV[5] then return 0 end
    if ARGV[5] == '' then redis.call('HDEL', KEYS[2], ARGV[2])
    else redis.call('HSET', KEYS[2], ARGV[2], ARGV[5]) end
    return 1";

pub(super) struct Lease {
    client: Arc<Client>,
    keys: [String; 2],
    holder: String,
    account: String,
    duration: Duration,
    /// The entry as this holder found it or last wrote it. Anything else is someone's newer write.
    entry: Mutex<Vec<u8>>,
}

impl Lease {
    pub(super) fn new(
        client: Arc<Client>,
        keys: [String; 2],
        account: &str,
        duration: Duration,
    ) -> Self {
        // `RandomState` is seeded by the system, so replicas that start in step still differ.
        let random = || RandomState::new().hash_one(wall_clock());
        let holder = format!("{:016x}{:016x}", random(), random());
        Self {
            client,
            keys,
            holder,
            account: account.to_owned(),
            duration,
            entry: Mutex::default(),
        }
    }

    fn script(&self, script: &str) -> Cmd {
        let mut command = cmd("EVAL");
        command.arg(script).arg(2).arg(&self.keys[..]).arg(&self.holder).arg(&self.account);
        command
    }

    fn timed(&self, script: &str) -> Cmd {
        let mut command = self.script(script);
        command.arg(self.duration.as_millis().to_string());
        command
    }

    pub(super) async fn acquire(&self) -> Result<(), BoxError> {
        let (command, mut tries) = (self.timed(ACQUIRE), 0u32);
        loop {
            if let Some(entry) = self.client.run(&command).await? {
                *self.entry.lock() = entry;
                return Ok(());
            }
            tries = tries.saturating_add(1);
            rt::sleep(POLL.delay(tries)).await;
        }
    }

    /// Runs until the lease is lost.
    pub(super) async fn keep_renewed(&self) {
        loop {
            rt::sleep(self.duration / 3).await;
            match self.client.run(&self.timed(RENEW)).await {
                Ok(true) => {}
                Ok(false) => return tracing::warn!(account = self.account, "Redis lease lost"),
                Err(error) => tracing::warn!(%error, "Redis lease not renewed"),
            }
        }
    }

    /// After a failure the lease lapses by itself.
    pub(super) async fn release(&self) {
        if let Err(error) = self.client.run::<()>(&self.script(RELEASE)).await {
            tracing::debug!(%error, "Redis lease not released");
        }
    }

    /// Writes `entry`, unless the lease is lost and someone else has written since.
    pub(super) async fn write(&self, entry: &str) -> Result<(), BoxError> {
        let mut command = self.timed(WRITE);
        command.arg(&self.entry.lock()[..]).arg(entry);
        if !self.client.run::<bool>(&command).await? {
            return Err(
                "the Redis lease was lost, and another process has stored newer tokens".into()
            );
        }
        *self.entry.lock() = entry.into();
        Ok(())
    }
}
