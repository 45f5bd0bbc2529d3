//! Where log lines go, and what a panic does. A record is exactly one line, except that a
//! terminal gets warnings and errors broken between words.

use std::ffi::CString;
use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering};

use log::Level;

use super::wrap::{columns, wrap};

static TO_SYSLOG: AtomicBool = AtomicBool::new(false);

/// Logs to standard error. A daemon also logs what goes well, with the time unless the journal
/// adds it.
pub(crate) fn init(daemon: bool) {
    let filter = if daemon { "error,detfs=info" } else { "error,detfs=warn" };
    let journal = stderr_is_journal();
    let columns = columns(&console::Term::stderr());
    let background = super::is_background();
    env_logger::Builder::from_env(env_logger::Env::new().filter_or("DETFS_LOG", filter))
        .format(move |out, record| {
            // The HTTP client would show signed requests, whatever `DETFS_LOG` meant to ask for.
            if record.target().starts_with("ureq") {
                return Ok(());
            }
            let text = one_line(&record.args().to_string());
            let (priority, label) = match record.level() {
                Level::Error => (libc::LOG_ERR, "error: "),
                Level::Warn => (libc::LOG_WARNING, "warning: "),
                Level::Info => (libc::LOG_INFO, ""),
                Level::Debug | Level::Trace => (libc::LOG_DEBUG, "debug: "),
            };
            if TO_SYSLOG.load(Ordering::Relaxed) {
                syslog(priority, text);
                Ok(())
            } else if journal {
                writeln!(out, "<{priority}>{text}")
            } else if background && record.level() == Level::Info {
                // The user who started a background mount is still waiting, and expects silence.
                Ok(())
            } else if daemon && record.level() >= Level::Info {
                writeln!(out, "detfs: {} {label}{text}", out.timestamp_seconds())
            } else {
                writeln!(out, "{}", wrap("detfs: ", &format!("{label}{text}"), columns).join("\n"))
            }
        })
        .init();
}

/// Sends all later lines to the system log.
pub(super) fn switch_to_syslog() {
    // SAFETY: openlog keeps the pointer, and the string is static.
    unsafe { libc::openlog(c"detfs".as_ptr(), libc::LOG_PID, libc::LOG_DAEMON) };
    TO_SYSLOG.store(true, Ordering::Relaxed);
}

fn syslog(priority: libc::c_int, text: String) {
    if let Ok(text) = CString::new(text) {
        // SAFETY: the format takes one string, and both strings end in NUL.
        unsafe { libc::syslog(priority, c"%s".as_ptr(), text.as_ptr()) };
    }
}

/// Children inherit the variable, so it counts only while it names our standard error.
fn stderr_is_journal() -> bool {
    let (Ok(stream), Ok(stat)) =
        (std::env::var("JOURNAL_STREAM"), rustix::fs::fstat(std::io::stderr()))
    else {
        return false;
    };
    stream == format!("{}:{}", stat.st_dev, stat.st_ino)
}

/// Escapes whatever could end a line or steer a terminal.
pub(crate) fn one_line(text: &str) -> String {
    let mut line = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() {
            line.extend(character.escape_default());
        } else {
            line.push(character);
        }
    }
    line
}

/// Makes a panic in any thread end the process. With one thread gone, requests would go
/// unanswered and the mount would hang; a crash is something the pool recovers from.
pub(crate) fn abort_on_panic() {
    std::panic::set_hook(Box::new(|panic| {
        let thread = std::thread::current();
        log::error!(
            "stopping on a bug in thread {}: {panic}",
            thread.name().unwrap_or("without a name")
        );
        let backtrace = std::backtrace::Backtrace::capture();
        if backtrace.status() == std::backtrace::BacktraceStatus::Captured {
            backtrace.to_string().lines().for_each(|line| log::error!("{line}"));
        }
        std::process::abort();
    }));
}

#[cfg(test)]
mod tests {
    use std::os::unix::process::ExitStatusExt;

    use rustix::process::{DumpableBehavior, set_dumpable_behavior};

    use super::*;

    #[test]
    fn control_characters_are_escaped() {
        assert_eq!(one_line("é\n\x1b[2J\0"), "é\\n\\u{1b}[2J\\u{0}");
    }

    #[test]
    fn a_panic_in_one_thread_aborts_the_process() {
        if std::env::var_os("DETFS_TEST_PANIC").is_some() {
            set_dumpable_behavior(DumpableBehavior::NotDumpable).unwrap();
            init(true);
            abort_on_panic();
            let _ = std::thread::Builder::new()
                .name("worker".into())
                .spawn(|| panic!("boom"))
                .unwrap()
                .join();
            return;
        }
        let output = std::process::Command::new(std::env::current_exe().unwrap())
            .args(["--nocapture", "a_panic_in_one_thread_aborts_the_process"])
            .env("DETFS_TEST_PANIC", "1")
            .env_remove("DETFS_LOG")
            .output()
            .unwrap();
        assert_eq!(output.status.signal(), Some(libc::SIGABRT));
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert!(stderr.contains("bug in thread worker") && stderr.contains("boom"), "{stderr}");
    }
}
