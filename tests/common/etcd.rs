//! Starts etcd.

use std::process::Command;

use super::peer::{Peer, free_port, run};

/// etcd with a root user, and JWTs that last two seconds.
pub(crate) struct Etcd {
    pub(crate) peer: Peer,
    cluster_url: String,
}

impl Etcd {
    pub(crate) async fn new() -> Self {
        let mut etcd =
            Self { peer: Peer::new(), cluster_url: format!("http://127.0.0.1:{}", free_port()) };
        for arguments in ["genrsa -out key.pem 2048", "rsa -in key.pem -pubout -out public.pem"] {
            run(Command::new("openssl")
                .args(arguments.split(' '))
                .current_dir(etcd.peer.dir.path()));
        }
        etcd.start().await;
        for arguments in
            ["user add root:secret", "role add root", "user grant-role root root", "auth enable"]
        {
            run(Command::new("etcdctl")
                .args(["--endpoints", &etcd.peer.url()])
                .args(arguments.split(' ')));
        }
        etcd
    }

    pub(crate) async fn start(&mut self) {
        let (url, cluster) = (self.peer.url(), &self.cluster_url);
        let arguments = format!(
            "--data-dir data --bcrypt-cost 4 --heartbeat-interval 20 --election-timeout 200 \
             --auth-token jwt,pub-key=public.pem,priv-key=key.pem,sign-method=RS256,ttl=2s \
             --listen-client-urls {url} --advertise-client-urls {url} --listen-peer-urls {cluster} \
             --initial-advertise-peer-urls {cluster} --initial-cluster default={cluster}"
        );
        self.peer.start(Command::new("etcd").args(arguments.split(' '))).await;
    }
}
