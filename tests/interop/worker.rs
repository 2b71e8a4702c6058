use std::process::Stdio;

use tokio::io::{AsyncBufReadExt as _, AsyncWriteExt as _, BufReader, Lines};
use tokio::process::{Child, ChildStderr, Command};

use crate::common::promptly;

/// Another process, which answers each order with a line.
pub(crate) struct Worker(Child, Lines<BufReader<ChildStderr>>);

impl Worker {
    pub(crate) fn start(command: std::process::Command) -> Self {
        let mut command = Command::from(command);
        command.stdin(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true);
        command.stdout(Stdio::null());
        let mut child = command.spawn().unwrap();
        let lines = BufReader::new(child.stderr.take().unwrap()).lines();
        Self(child, lines)
    }

    pub(crate) async fn ask(&mut self, order: &str) -> String {
        self.0.stdin.as_mut().unwrap().write_all(format!("{order}\n").as_bytes()).await.unwrap();
        self.says().await
    }

    pub(crate) async fn says(&mut self) -> String {
        promptly(self.1.next_line()).await.unwrap().unwrap_or_default()
    }

    pub(crate) async fn succeeds(mut self) -> bool {
        promptly(self.0.wait()).await.unwrap().success()
    }
}
