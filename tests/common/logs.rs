//! The crate's log lines at every level, from all threads.

use std::io::{self, Write};
use std::sync::{Arc, Mutex, Once, Weak};

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

static CAPTURES: Mutex<Vec<Weak<Mutex<String>>>> = Mutex::new(Vec::new());

/// Collects while it lives. It sees the lines of tests that run beside its own, too.
pub(crate) struct Logs(Arc<Mutex<String>>);

impl Logs {
    pub(crate) fn capture() -> Self {
        static INSTALL: Once = Once::new();
        INSTALL.call_once(|| {
            let lines = tracing_subscriber::fmt::layer().with_ansi(false).with_writer(|| Fanout);
            let ours = Targets::new().with_target("tonic_reauth", Level::TRACE);
            tracing_subscriber::registry().with(lines).with(ours).init();
        });
        let text = Arc::default();
        CAPTURES.lock().unwrap().push(Arc::downgrade(&text));
        Self(text)
    }

    pub(crate) fn line_with(&self, text: &str) -> Option<String> {
        self.0.lock().unwrap().lines().find(|line| line.contains(text)).map(str::to_owned)
    }

    /// All that has been collected since the last call.
    pub(crate) fn take(&self) -> String {
        std::mem::take(&mut self.0.lock().unwrap())
    }
}

struct Fanout;

impl Write for Fanout {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        for text in CAPTURES.lock().unwrap().iter().filter_map(Weak::upgrade) {
            text.lock().unwrap().push_str(&String::from_utf8_lossy(line));
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
