//! Moves this process's wall clock, by standing in for the C library's function that reads it.

use std::sync::atomic::{AtomicI32, Ordering::Relaxed};
use std::time::SystemTime;

static OFFSET: AtomicI32 = AtomicI32::new(0);

#[unsafe(no_mangle)]
unsafe extern "C" fn clock_gettime(
    clock: libc::clockid_t,
    time: *mut libc::timespec,
) -> libc::c_int {
    // SAFETY: the caller gives a pointer to a `timespec`, which the kernel has filled if it succeeds.
    unsafe {
        let result = libc::syscall(libc::SYS_clock_gettime, clock, time);
        if result == 0 && clock == libc::CLOCK_REALTIME {
            (*time).tv_sec += libc::time_t::from(OFFSET.load(Relaxed));
        }
        result as libc::c_int
    }
}

/// Jumps by hours or days.
pub(crate) fn jump(seconds: i32) {
    let before = SystemTime::now();
    OFFSET.fetch_add(seconds, Relaxed);
    let moved = before.elapsed().unwrap_or_else(|back| back.duration());
    assert!(moved.as_secs() > 600, "the clock did not move");
}
