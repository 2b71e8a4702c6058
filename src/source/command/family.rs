//! Ends a program together with the processes that it started.
//!
//! A process group holds them all, but only a terminal's foreground group may read from it. So under
//! a terminal the program stays in our group, where it can prompt, and its descendants are looked up.

use std::fs::{self, File};
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process, kill_process_group};
use tokio::process::Command;

/// How the processes of one command are found.
#[derive(Clone, Copy)]
pub(super) enum Family {
    Group,
    Descendants,
}

impl Family {
    /// Chooses the way, and sets `command` up for it.
    pub(super) fn prepare(command: &mut Command) -> Self {
        if File::open("/dev/tty").is_ok() {
            return Self::Descendants;
        }
        command.process_group(0);
        Self::Group
    }

    /// `program` must not have been reaped: after that, its id may be another process's.
    pub(super) fn kill(self, program: u32) {
        let Some(program) = i32::try_from(program).ok().and_then(Pid::from_raw) else { return };
        // An error says that a process has ended already, or is another user's.
        match self {
            Self::Group => _ = kill_process_group(program, Signal::KILL),
            Self::Descendants => {
                for process in stop_descendants(program).into_iter().rev() {
                    _ = kill_process(process, Signal::KILL);
                }
            }
        }
    }
}

/// Stops each generation before it looks for the next, so that none is born or orphaned meanwhile.
fn stop_descendants(program: Pid) -> Vec<Pid> {
    // Another user's process cannot be stopped, and could keep the search going.
    const MAX_GENERATIONS: usize = 64;
    let (mut stopped, mut found) = (Vec::new(), vec![program]);
    for _ in 0..MAX_GENERATIONS {
        for &process in &found {
            _ = kill_process(process, Signal::STOP);
        }
        stopped.append(&mut found);
        let all = if cfg!(target_os = "linux") { list_by_proc() } else { list_by_ps() };
        let is_new = |(id, parent): &(Pid, Pid)| stopped.contains(parent) && !stopped.contains(id);
        found.extend(all.into_iter().filter(is_new).map(|(id, _)| id));
        if found.is_empty() {
            break;
        }
    }
    stopped
}

/// Every process, with its parent.
fn list_by_proc() -> Vec<(Pid, Pid)> {
    let read = |entry: fs::DirEntry| {
        let id = pid(entry.file_name().to_str()?)?;
        Some((id, parent_in_stat(&fs::read(entry.path().join("stat")).ok()?)?))
    };
    fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(read).collect()
}

/// The line is `id (name) state parent ...`, and the name can hold anything.
fn parent_in_stat(line: &[u8]) -> Option<Pid> {
    pid(String::from_utf8_lossy(line).rsplit_once(')')?.1.split_whitespace().nth(1)?)
}

/// As [`list_by_proc`], for systems without `/proc`.
fn list_by_ps() -> Vec<(Pid, Pid)> {
    let mut ps = std::process::Command::new("/bin/ps");
    let output = ps.args(["-A", "-o", "pid=", "-o", "ppid="]).stdin(Stdio::null()).output();
    let read = |line: &str| {
        let mut ids = line.split_whitespace().map(pid);
        Some((ids.next()??, ids.next()??))
    };
    let listing = output.map(|output| output.stdout).unwrap_or_default();
    String::from_utf8_lossy(&listing).lines().filter_map(read).collect()
}

fn pid(text: &str) -> Option<Pid> {
    Pid::from_raw(text.parse().ok().filter(|&id| id > 0)?)
}

#[cfg(test)]
mod tests {
    use rustix::process::{getpid, getppid};

    use super::*;

    #[test]
    fn both_lists_have_this_process_and_its_parent() {
        let this = (getpid(), getppid().unwrap());
        assert!(list_by_ps().contains(&this));
        assert_eq!(list_by_proc().contains(&this), cfg!(target_os = "linux"));
    }

    proptest::proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn no_name_changes_the_parent(name in "[() S0-9\né]{0,15}", parent in 0..i32::MAX) {
            let line = format!("7 ({name}) S {parent} 8 9\n");
            proptest::prop_assert_eq!(parent_in_stat(line.as_bytes()), Pid::from_raw(parent));
        }
    }
}
