//! Starts etcd.

use std::process::Command;

use super::peer::{Peer, free_port, run};

/// etcd with a root user, and JWTs that last two seconds by default.
pub(crate) struct Etcd {
    pub(crate) peer: Peer,
    cluster_url: String,
    token_seconds: u32,
}

impl Etcd {
    pub(crate) async fn new() -> Self {
        Self::with_token_seconds(2).await
    }

    pub(crate) async fn with_token_seconds(token_seconds: u32) -> Self {
        let cluster_url = format!("http://127.0.0.1:{}", free_port());
        let mut etcd = Self { peer: Peer::new(), cluster_url, token_seconds };
        for arguments in ["genrsa -out key.pem 2048", "rsa -in key.pem -pubout -out public.pem"] {
            run(Command::new("openssl")
                .args(arguments.split(' '))
                .current_dir(etcd.peer.dir.path()));
        }
        etcd.start().await;
        etcd.control(&[
            "user add root:secret",
            "role add root",
            "user grant-role root root",
            "auth enable",
        ]);
        etcd
    }

    /// Runs `etcdctl` as root, once for each line of arguments.
    pub(crate) fn control(&self, commands: &[&str]) {
        for arguments in commands {
            run(Command::new("etcdctl")
                .args(["--endpoints", &self.peer.url(), "--user", "root:secret"])
                .args(arguments.split(' ')));
        }
    }

    pub(crate) async fn start(&mut self) {
        let (url, cluster, ttl) = (self.peer.url(), &self.cluster_url, self.token_seconds);
        let arguments = format!(
            "--data-dir data --bcrypt-cost 4 --heartbeat-interval 20 --election-timeout 200 \
             --auth-token jwt,pub-key=public.pem,priv-key=key.pem,sign-method=RS256,ttl={ttl}s \
             --listen-client-urls {url} --advertise-client-urls {url} --listen-peer-urls {cluster} \
             --initial-advertise-peer-urls {cluster} --initial-cluster default={cluster}"
        );
        self.peer.start(Command::new("etcd").args(arguments.split(' '))).await;
    }
}
