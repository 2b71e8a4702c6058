//! Makes a thread's wall clock follow Tokio's paused clock, by standing in for the C library's function.

use std::cell::Cell;

use tokio::time::Instant;

/// The wall clock at the start of each run, in seconds since 1970.
const START: libc::time_t = 1_800_000_000;

thread_local! {
    static ORIGIN: Cell<Option<Instant>> = const { Cell::new(None) };
}

#[unsafe(no_mangle)]
unsafe extern "C" fn clock_gettime(
    clock: libc::clockid_t,
    time: *mut libc::timespec,
) -> libc::c_int {
    let origin = ORIGIN.get().filter(|_| clock == libc::CLOCK_REALTIME);
    let Some(elapsed) = origin.map(|origin| origin.elapsed()) else {
        // SAFETY: the caller gives a pointer to a `timespec`.
        return unsafe { libc::syscall(libc::SYS_clock_gettime, clock, time) as libc::c_int };
    };
    // SAFETY: as above.
    unsafe {
        (*time).tv_sec = START + elapsed.as_secs() as libc::time_t;
        (*time).tv_nsec = elapsed.subsec_nanos().into();
    }
    0
}

/// The wall clock is the system's again once this is dropped.
pub(crate) struct Following;

pub(crate) fn follow_tokio() -> Following {
    ORIGIN.set(Some(Instant::now()));
    Following
}

impl Drop for Following {
    fn drop(&mut self) {
        ORIGIN.set(None);
    }
}

/// Milliseconds since the start of the run.
pub(crate) fn now() -> u64 {
    ORIGIN.get().map_or(0, |origin| origin.elapsed().as_millis() as u64)
}

pub(crate) async fn sleep(millis: u64) {
    if millis > 0 {
        tokio::time::sleep(std::time::Duration::from_millis(millis)).await;
    }
}

pub(crate) async fn sleep_until(at: u64) {
    sleep(at.saturating_sub(now())).await;
}

pub(crate) fn timer(at: u64) -> tokio::time::Sleep {
    tokio::time::sleep(std::time::Duration::from_millis(at.saturating_sub(now())))
}
