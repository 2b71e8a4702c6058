//! A PostgreSQL server of one's own.

use std::os::unix::fs::{MetadataExt as _, chown};
use std::os::unix::process::CommandExt as _;
use std::process::Command;
use std::time::Duration;

use sqlx::Connection as _;

use super::peer::{Peer, run};

const NOBODY: u32 = 65534;

pub(crate) struct Postgres {
    pub(crate) url: String,
    peer: Peer,
}

impl Postgres {
    pub(crate) async fn start() -> Self {
        let peer = Peer::new();
        if peer.dir.path().metadata().unwrap().uid() == 0 {
            // It refuses to run as root.
            chown(peer.dir.path(), Some(NOBODY), Some(NOBODY)).unwrap();
        }
        let url = format!("postgres://test@127.0.0.1:{}/postgres", peer.port);
        let mut server = Self { url, peer };
        let options =
            ["--username=test", "--auth=trust", "--no-sync", "--locale=C", "--encoding=UTF8"];
        run(server.command("initdb").args(options));
        server.resume().await;
        server
    }

    fn command(&self, program: &str) -> Command {
        let (mut command, owner) =
            (Command::new(program), self.peer.dir.path().metadata().unwrap());
        command.uid(owner.uid()).gid(owner.gid()).current_dir(self.peer.dir.path());
        command.env("PGDATA", self.peer.path("data"));
        command
    }

    pub(crate) async fn resume(&mut self) {
        let mut command = self.command("postgres");
        command.args(["-h", "127.0.0.1", "-k", "", "-p", &self.peer.port.to_string()]);
        self.peer.start(&mut command).await;
        for _ in 0..600 {
            if sqlx::PgConnection::connect(&self.url).await.is_ok() {
                return;
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        panic!("PostgreSQL did not get ready");
    }

    /// Ends the server with all its processes, as a crash would.
    pub(crate) fn stop(&mut self) {
        let _ = self.command("pg_ctl").args(["stop", "--mode=immediate"]).output();
        self.peer.kill();
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.stop();
    }
}
