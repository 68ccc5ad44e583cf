//! Starting the new process of an upgrade so that it ends up as the supervisor's child.
//!
//! A supervisor learns of an exit by `SIGCHLD`, which only the parent gets. So the old process starts a
//! launcher, which starts the new one. Ending the launcher leaves the new process to the supervisor.
//! Forking twice would do the same, but would copy the page tables of the whole cache.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command, ExitCode, ExitStatus};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

/// Tells a process that its standard input is a channel to its predecessor. Versions without a launcher
/// set it to 1, and take any value to mean that, so an upgrade from or to one of them has none.
const MARK: &str = "QUICKHIT_PREDECESSOR";
const LAUNCHER: &str = "launcher";
const LAUNCHED: &str = "launched";

pub(super) fn has_predecessor() -> bool {
    std::env::var_os(MARK).is_some()
}

pub(super) fn is_launched() -> bool {
    std::env::var_os(MARK).is_some_and(|role| role == LAUNCHED)
}

/// By its name, not by /proc/self/exe: the point is to run the file that has replaced this one.
fn same_command(role: &str) -> Command {
    let mut words = std::env::args_os();
    let mut command = Command::new(words.next().unwrap_or_default());
    command.args(words).env(MARK, role);
    command
}

/// If this process is a launcher, does all its work. It reports the new process's end as a shell would.
pub fn act_as_launcher() -> Option<io::Result<ExitCode>> {
    let code = |status: ExitStatus| status.code().unwrap_or(128 + status.signal().unwrap_or_default()) as u8;
    let is_launcher = std::env::var_os(MARK)? == LAUNCHER;
    is_launcher.then(|| same_command(LAUNCHED).status().map(code).map(ExitCode::from))
}

/// The new process, as the old one sees it.
pub(super) struct Successor {
    child: Child,
    /// Known once it has said who it is. Otherwise it may be the child itself.
    pub(super) launched: Option<Pid>,
}

impl Successor {
    pub(super) fn start(channel: OwnedFd) -> io::Result<Self> {
        Ok(Self { child: same_command(LAUNCHER).stdin(channel).spawn()?, launched: None })
    }

    /// Leaves it to the supervisor, and returns its id.
    pub(super) fn release(&mut self) -> io::Result<u32> {
        let Some(launched) = self.launched else { return Ok(self.child.id()) };
        self.child.kill()?;
        match self.child.wait()?.code() {
            None => Ok(launched.as_raw_pid().cast_unsigned()),
            Some(_) => Err(io::Error::other("the other process has ended")),
        }
    }

    /// Ends it, and adds to `error` how it ended.
    pub(super) fn give_up(&mut self, error: &io::Error) -> io::Error {
        // One that is on its way out gets a moment to say why.
        std::thread::sleep(Duration::from_millis(100));
        // Once the launcher has ended, the id may be another process's.
        let is_running = matches!(self.child.try_wait(), Ok(None));
        let _ = match self.launched.filter(|_| is_running) {
            Some(launched) => kill_process(launched, Signal::KILL).map_err(io::Error::from),
            None => self.child.kill(),
        };
        io::Error::other(self.child.wait().map_or(error.to_string(), |status| format!("{error} ({status})")))
    }
}
