//! How `quickhit clean` reaches a running server: a socket in the cache directory, which only the
//! directory's owner can open.
//!
//! The client sends a job, a word to a line, and closes its side. The server answers with lines that
//! start with `out`, `err`, `progress` or, last, `exit`.

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::net::Shutdown;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::cleaner::{Cleaner, Console, Job, Task};
use super::recovery::Findings;
use super::{Disk, start_thread};
use crate::policy::Rules;
use crate::store::Store;

const SOCKET: &str = "quickhit.socket";
const JOB_LIMIT_BYTES: u64 = 16 << 20;
const CLIENT_WAIT: Duration = Duration::from_secs(60);

/// A socket's path may have only 107 bytes, so it is reached through the directory's descriptor.
fn at_socket<T>(directory: &Path, act: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    let handle = File::open(directory)?;
    act(Path::new(&format!("/proc/self/fd/{}/{SOCKET}", handle.as_raw_fd())))
}

pub fn connect(directory: &Path) -> io::Result<UnixStream> {
    at_socket(directory, |path| UnixStream::connect(path))
}

fn encode(job: &Job) -> String {
    let flags =
        [job.is_dry_run, job.is_verbose, job.is_nice, job.prunes_directories].map(|flag| flag.to_string());
    let task = match &job.task {
        Task::Trim { bytes, inodes, rounding } => format!("trim\n{bytes}\n{inodes}\n{rounding}"),
        Task::List { with_attributes } => format!("list\n{with_attributes}"),
        Task::Delete(urls) => {
            urls.iter().fold("delete".to_owned(), |all, url| all + "\n" + &url.replace('\n', "%0A"))
        }
        Task::Verify => "verify".to_owned(),
    };
    format!("{}\n{task}", flags.join("\n"))
}

fn decode(text: &str) -> Option<Job> {
    let mut words = text.split('\n');
    let mut flag = || words.next()?.parse().ok();
    let is_dry_run = flag()?;
    let is_verbose = flag()?;
    let is_nice = flag()?;
    let prunes_directories = flag()?;
    let task = match (words.next()?, &words.collect::<Vec<_>>()[..]) {
        ("trim", [bytes, inodes, rounding]) => Task::Trim {
            bytes: bytes.parse().ok()?,
            inodes: inodes.parse().ok()?,
            rounding: rounding.parse().ok()?,
        },
        ("list", [with_attributes]) => Task::List { with_attributes: with_attributes.parse().ok()? },
        ("delete", urls) => Task::Delete(urls.iter().map(|&url| url.to_owned()).collect()),
        ("verify", []) => Task::Verify,
        _ => return None,
    };
    Some(Job { task, is_dry_run, is_verbose, is_nice, prunes_directories })
}

/// Has the server at the other end run `job`. Returns the exit code.
pub fn run_remotely(mut server: UnixStream, job: &Job, console: &mut dyn Console) -> io::Result<u8> {
    server.write_all(encode(job).as_bytes())?;
    server.shutdown(Shutdown::Write)?;
    for line in BufReader::new(server).lines() {
        match line?.split_once(' ') {
            Some(("out", text)) => console.print(text)?,
            Some(("err", text)) => console.report(text)?,
            Some(("progress", text)) => {
                let mut numbers = text.split(' ').map(|number| number.parse().unwrap_or(0));
                console.progress(numbers.next().unwrap_or(0), numbers.next().unwrap_or(0));
            }
            Some(("exit", code)) => return code.parse().map_err(io::Error::other),
            _ => break,
        }
    }
    Err(io::Error::other("the server did not finish the job"))
}

struct Remote(BufWriter<UnixStream>);

impl Console for Remote {
    fn print(&mut self, line: &str) -> io::Result<()> {
        writeln!(self.0, "out {line}")
    }

    fn report(&mut self, line: &str) -> io::Result<()> {
        line.lines().try_for_each(|line| writeln!(self.0, "err {line}"))
    }

    fn progress(&mut self, done: u64, total: u64) {
        let _ = writeln!(self.0, "progress {done} {total}").and_then(|()| self.0.flush());
    }
}

/// Serves jobs, one at a time, for as long as the process runs.
pub fn listen(store: &'static Store, disk: &'static Disk, rules: Rules) -> io::Result<()> {
    let path = disk.volume.directory.path.join(SOCKET);
    let mut listener = bind(disk).ok();
    start_thread("cleaner", move || {
        while !disk.volume.is_handed_over() {
            let mut waiting: Vec<_> =
                listener.iter().map(|listener| PollFd::new(listener, PollFlags::IN)).collect();
            let is_ready =
                poll(&mut waiting, Some(&Timespec { tv_sec: 1, tv_nsec: 0 })).is_ok_and(|ready| ready > 0);
            if let Some(listener) = listener.as_ref().filter(|_| is_ready) {
                // A client that has gone wants no answer, and a failed accept must not spin.
                match listener.accept() {
                    Ok((client, _)) => _ = answer(client, store, disk, &rules),
                    Err(_) => std::thread::sleep(Duration::from_millis(100)),
                }
            } else if (listener.is_none() || !path.exists()) && owns_directory(disk) {
                listener = bind(disk).ok();
            }
        }
    })
}

fn owns_directory(disk: &Disk) -> bool {
    !disk.volume.directory.has_vanished() && !disk.is_handed_over()
}

fn bind(disk: &Disk) -> io::Result<UnixListener> {
    at_socket(&disk.volume.directory.path, |path| {
        if path.symlink_metadata().is_ok_and(|found| found.file_type().is_socket()) {
            std::fs::remove_file(path)?;
        }
        UnixListener::bind(path)
    })
}

/// Removes the socket of a server that is stopping.
pub fn close(disk: &Disk) {
    if owns_directory(disk) {
        let _ = std::fs::remove_file(disk.volume.directory.path.join(SOCKET));
    }
}

fn answer(client: UnixStream, store: &'static Store, disk: &'static Disk, rules: &Rules) -> io::Result<()> {
    client.set_read_timeout(Some(CLIENT_WAIT))?;
    client.set_write_timeout(Some(CLIENT_WAIT))?;
    let job =
        decode(&io::read_to_string((&client).take(JOB_LIMIT_BYTES))?).ok_or(io::ErrorKind::InvalidInput)?;
    disk.recovery.wait_until_done();
    let mut console = Remote(BufWriter::new(client));
    let code = Cleaner { store, disk, job: &job, console: &mut console, findings: Findings::default() }
        .run(rules)?;
    writeln!(console.0, "exit {code}")?;
    console.0.flush()
}
