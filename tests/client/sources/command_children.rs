//! What becomes of a command's children, with a terminal and without one.

use std::fs::File;
use std::io::{self, Read as _, Write as _};
use std::os::fd::{AsRawFd as _, FromRawFd as _};
use std::os::unix::process::CommandExt as _;
use std::process::{Command, Stdio};
use std::ptr::null_mut;
use std::time::Duration;

use tempfile::TempDir;
use tokio::task::spawn_blocking;
use tonic_reauth::TokenManager;
use tonic_reauth::source::CommandSource;

use super::command::{get, shell};
use crate::common::{Role, promptly};

const HOUR: Duration = Duration::from_secs(3600);

/// Runs the current test again in a session of its own: on a terminal if there is something `typed`.
async fn run_in_session(typed: Option<&str>) {
    let (mut keyboard, mut terminal) = (0, 0);
    // SAFETY: the pointers are valid or null, and the two new descriptors have no other owner.
    let (mut keyboard, terminal) = unsafe {
        let opened =
            libc::openpty(&mut keyboard, &mut terminal, null_mut(), null_mut(), null_mut());
        assert_eq!(opened, 0);
        (File::from_raw_fd(keyboard), File::from_raw_fd(terminal))
    };
    keyboard.write_all(typed.unwrap_or_default().as_bytes()).unwrap();
    let controlling = typed.map(|_| terminal.as_raw_fd());
    let mut command = Role::command("session");
    // SAFETY: both calls are safe between a fork and an exec.
    unsafe {
        command.pre_exec(move || {
            let failed = libc::setsid() < 0
                || controlling.is_some_and(|fd| libc::ioctl(fd, libc::TIOCSCTTY as _, 0) < 0);
            if failed { Err(io::Error::last_os_error()) } else { Ok(()) }
        });
    }
    let mut command = tokio::process::Command::from(command);
    let output = command.stdout(Stdio::piped()).output().await.unwrap();
    let [stdout, stderr] =
        [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(stdout.contains("1 passed"), "{stdout}{stderr}");
}

/// A shell whose `$0` is a named pipe in `dir`.
fn shell_with_pipe(script: &str, dir: &TempDir) -> CommandSource {
    let pipe = dir.path().join("pipe");
    assert!(Command::new("mkfifo").arg(&pipe).status().unwrap().success());
    shell(script).args([pipe])
}

/// Lets the source's timeout, and then the manager's, cut off a script that starts `children`.
async fn children_end_with_the_command(children: &str) {
    for (own_limit, managers_limit, message) in
        [(HOUR, 9 * HOUR, "killed after 3600s"), (9 * HOUR, HOUR, "no answer")]
    {
        // Each process holds the pipe open, so its end shows that all of them have ended.
        let dir = TempDir::new().unwrap();
        let source = shell_with_pipe(&format!("exec 3>\"$0\"; {children} wait"), &dir);
        let tokens =
            TokenManager::builder(source.timeout(own_limit)).refresh_timeout(managers_limit);
        let call = tokio::spawn(async move { tokens.build().get().await });
        let started = spawn_blocking(move || {
            let mut pipe = File::open(dir.path().join("pipe")).unwrap();
            pipe.read_exact(&mut [0]).map(|()| pipe).unwrap()
        });
        let mut pipe = promptly(started).await.unwrap();

        tokio::time::pause();
        tokio::time::advance(2 * HOUR).await;
        tokio::time::resume();
        let error = promptly(call).await.unwrap().unwrap_err();
        assert!(error.to_string().contains(message), "{error}");
        promptly(spawn_blocking(move || pipe.read_to_end(&mut Vec::new()))).await.unwrap().unwrap();
    }
}

const CHILD_AND_GRANDCHILD: &str = "sleep 40 & (trap '' TERM HUP; sleep 40 & echo >&3; wait) &";

#[tokio::test]
async fn without_a_terminal_the_whole_group_ends() {
    if Role::given().is_none() {
        return run_in_session(None).await;
    }
    children_end_with_the_command(&format!("(sleep 40 &); {CHILD_AND_GRANDCHILD}")).await;
}

#[tokio::test]
async fn on_a_terminal_a_command_can_prompt_and_its_descendants_end() {
    if Role::given().is_none() {
        return run_in_session(Some("1234\n")).await;
    }
    let prompt =
        "set -e; exec </dev/tty; printf 'PIN: ' >/dev/tty; stty -echo; read pin; stty echo";
    let token = get(shell(&format!("{prompt}; echo token-$pin"))).await.unwrap();
    assert_eq!(token.expose(), "token-1234");
    children_end_with_the_command(CHILD_AND_GRANDCHILD).await;
}

#[tokio::test]
async fn a_child_that_keeps_the_output_open_delays_nothing_and_lives_on() {
    for stderr_in_errors in [false, true] {
        let dir = TempDir::new().unwrap();
        // The child waits until the pipe has a reader.
        let source = shell_with_pipe("(exec 3>\"$0\"; echo alive >&3) & echo token", &dir);
        let token = get(if stderr_in_errors { source.stderr_in_errors() } else { source }).await;
        let said = spawn_blocking(move || std::fs::read_to_string(dir.path().join("pipe")));
        assert_eq!(promptly(said).await.unwrap().unwrap(), "alive\n");
        assert_eq!(token.unwrap().expose(), "token");
    }
}

#[tokio::test]
async fn a_token_that_a_child_prints_after_the_exit_is_waited_for() {
    assert_eq!(get(shell("(sleep 0.3; echo token) &")).await.unwrap().expose(), "token");
}
