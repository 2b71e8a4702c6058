//! A test that needs other processes runs itself again, with a role to play.

use std::process::{Command, Stdio};

const VARIABLE: &str = "TONIC_REAUTH_TEST_ROLE";

pub(crate) struct Role;

impl Role {
    /// What this process is to do, if a test started it.
    pub(crate) fn given() -> Option<String> {
        std::env::var(VARIABLE).ok()
    }

    /// Runs the current test alone. The test runner writes to stdout, so a role speaks on stderr.
    pub(crate) fn command(role: &str) -> Command {
        let test = std::thread::current().name().unwrap().to_owned();
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args([&test, "--exact", "--include-ignored", "--nocapture"]);
        command.env(VARIABLE, role).stdin(Stdio::null()).stdout(Stdio::null());
        command
    }
}
