//! `quickhit clean`, which is also what the binary does when it is called `htcacheclean`.

use std::error::Error;
use std::ffi::OsString;
use std::io::{self, BufWriter, Stdout, Write};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::{Duration, SystemTime};

use clap::{Arg, ArgAction, ArgMatches, Command};
use indicatif::{ProgressBar, ProgressStyle};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::config::values;
use crate::runtime::identity::Identity;
use crate::store::disk::cleaner::{self, Console, FAILED, Job, Task};
use crate::store::disk::control;
use crate::telemetry::log;

pub(super) fn command() -> Command {
    let switch = |letter: char, help: &'static str| {
        Arg::new(letter.to_string()).short(letter).help(help).action(ArgAction::SetTrue)
    };
    let option = |letter: char, name: &'static str, help: &'static str| {
        Arg::new(letter.to_string()).short(letter).value_name(name).help(help)
    };
    let limit = |text: &str| values::size(text);
    Command::new("clean")
        .about("Trim, list, check or delete from a disk cache, with htcacheclean's flags")
        .args([
            option('p', "PATH", "The cache directory")
                .required(true)
                .value_parser(clap::value_parser!(PathBuf)),
            option('l', "LIMIT", "Trim to this size").value_parser(limit),
            option('L', "LIMIT", "Trim to this many files and directories").value_parser(limit),
            option('R', "SIZE", "Count each file as a multiple of this size").value_parser(limit),
            option('d', "MINUTES", "Detach, and trim this often")
                .value_parser(clap::value_parser!(u32).range(1..))
                .conflicts_with_all(["v", "r", "D", "a", "A", "verify", "url"]),
            switch('i', "With -d, skip a round if the cache has not changed").requires("d"),
            switch('D', "Dry run: change nothing"),
            switch('v', "Report what was done"),
            switch('t', "Remove empty directories"),
            switch('r', "Clean thoroughly. Leftover files are always removed, so this is the same as -t"),
            switch('n', "Be nice: pause between files"),
            option('P', "FILE", "Write the process id to this file")
                .value_parser(clap::value_parser!(PathBuf)),
            option('u', "USER", "The user, or #id, for root to become. By default the directory's owner"),
            switch('a', "List the stored URLs, once for each variant"),
            switch('A', "List them with their attributes"),
            Arg::new("verify")
                .long("verify")
                .action(ArgAction::SetTrue)
                .conflicts_with_all(["l", "L", "a", "A", "url"])
                .help("Check every checksum, and remove what is damaged. Exits with 1 if anything is"),
            Arg::new("url")
                .value_name("URL")
                .num_args(1..)
                .conflicts_with_all(["l", "L", "a", "A"])
                .help("Delete these, with all their variants"),
        ])
}

/// `arguments` start with the program's name.
pub(super) fn main(arguments: impl IntoIterator<Item = OsString>) -> ExitCode {
    let result = match command().try_get_matches_from(arguments) {
        Ok(matches) => run(&matches),
        // htcacheclean has 1 for a mistake in its arguments, and keeps 2 for "not cached".
        Err(error) => error.print().map(|()| u8::from(error.use_stderr())).map_err(Box::from),
    };
    result.map_or_else(|error| super::fail(&*error, FAILED.into()), ExitCode::from)
}

fn job(matches: &ArgMatches) -> Result<Job, &'static str> {
    let flag = |name| matches.get_flag(name);
    let number = |name| matches.get_one::<u64>(name).copied().unwrap_or(0);
    let task = match matches.get_many::<String>("url") {
        Some(urls) => Task::Delete(urls.cloned().collect()),
        None if flag("verify") => Task::Verify,
        None if flag("a") || flag("A") => Task::List { with_attributes: flag("A") },
        None if number("l") == 0 && number("L") == 0 => {
            return Err("At least one of option -l or -L must be greater than zero");
        }
        None => Task::Trim { bytes: number("l"), inodes: number("L"), rounding: number("R").min(1 << 40) },
    };
    Ok(Job {
        task,
        is_dry_run: flag("D"),
        is_verbose: flag("v"),
        is_nice: flag("n"),
        prunes_directories: flag("t") || flag("r"),
    })
}

fn run(matches: &ArgMatches) -> Result<u8, Box<dyn Error>> {
    let job = job(matches)?;
    let path = std::path::absolute(matches.get_one::<PathBuf>("p").ok_or("-p is required")?)?;
    let directory = path
        .metadata()
        .map_err(|error| format!("cannot use the cache directory {}: {error}", path.display()))?;
    let identity = match matches.get_one::<String>("u") {
        Some(user) => Identity::named(user, None)?,
        None => Identity::of(directory.uid(), directory.gid()),
    };
    let pid_file = matches.get_one::<PathBuf>("P").map(std::path::absolute).transpose()?;
    let write_pid =
        || pid_file.iter().try_for_each(|file| std::fs::write(file, format!("{}\n", std::process::id())));
    let result = if let Some(&minutes) = matches.get_one::<u32>("d") {
        // Tried first, while there is still somewhere to report a failure.
        pid_file.iter().try_for_each(|file| std::fs::write(file, ""))?;
        nix::unistd::daemon(false, false)?;
        write_pid()?;
        repeat(matches, &path, Duration::from_secs(u64::from(minutes) * 60)).map(|()| 0).map_err(Box::from)
    } else {
        write_pid()?;
        // Root must not follow what the directory's owner may have put there, nor leave files that
        // the server cannot open.
        identity.assume_if_root()?;
        run_once(&path, &job)
    };
    let _ = pid_file.map(std::fs::remove_file);
    result
}

fn run_once(path: &Path, job: &Job) -> Result<u8, Box<dyn Error>> {
    let _log = log::start(None, None);
    let bar =
        ProgressBar::no_length().with_style(ProgressStyle::with_template("{wide_bar} {pos}/{len} segments")?);
    let mut terminal = Terminal { output: BufWriter::new(io::stdout()), bar };
    let code = match control::connect(path) {
        Ok(server) => control::run_remotely(server, job, &mut terminal)?,
        Err(_) => cleaner::run_offline(path, job, &mut terminal)?,
    };
    terminal.bar.finish_and_clear();
    terminal.output.flush()?;
    Ok(code)
}

/// Each round is a process of its own, which holds the cache's lock only while it runs.
fn repeat(matches: &ArgMatches, path: &Path, interval: Duration) -> io::Result<()> {
    let mut round = std::process::Command::new("/proc/self/exe");
    round.arg0("quickhit").args(["clean", "-p"]).arg(path);
    for option in ["l", "L", "R", "u"] {
        round.args(
            matches
                .get_raw(option)
                .into_iter()
                .flatten()
                .flat_map(|value| [format!("-{option}").into(), value.to_owned()]),
        );
    }
    round.args(
        ["t", "n"].into_iter().filter(|switch| matches.get_flag(switch)).map(|switch| format!("-{switch}")),
    );

    let mut signals = Signals::new([SIGTERM, SIGINT])?;
    let (stop, stopped) = channel();
    std::thread::spawn(move || stop.send(signals.forever().next()));
    let mut cleaned = None;
    loop {
        let may_skip = matches.get_flag("i") && cleaned.is_some() && cleaned == last_change(path);
        if !may_skip {
            round.status()?;
            cleaned = last_change(path);
        }
        if stopped.recv_timeout(interval) != Err(RecvTimeoutError::Timeout) {
            return Ok(());
        }
    }
}

/// Every store changes a segment, and those lie one level down.
fn last_change(path: &Path) -> Option<SystemTime> {
    let entries = |path: &Path| std::fs::read_dir(path).into_iter().flatten().flatten();
    let all = entries(path).flat_map(|entry| entries(&entry.path()).chain([entry]));
    all.filter_map(|entry| entry.metadata().ok()?.modified().ok()).max()
}

/// The bar draws nothing unless standard error is a terminal.
struct Terminal {
    output: BufWriter<Stdout>,
    bar: ProgressBar,
}

impl Console for Terminal {
    fn print(&mut self, line: &str) -> io::Result<()> {
        self.bar.finish_and_clear();
        writeln!(self.output, "{line}")
    }

    fn report(&mut self, line: &str) -> io::Result<()> {
        self.bar.suspend(|| writeln!(io::stderr(), "{line}"))
    }

    fn progress(&mut self, done: u64, total: u64) {
        if !self.bar.is_finished() {
            self.bar.set_length(total);
            self.bar.set_position(done);
        }
    }
}
