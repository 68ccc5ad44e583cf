//! `quickhit top`: the dashboard, in a terminal.

use std::collections::VecDeque;
use std::error::Error;
use std::io::Write;
use std::time::Duration;

use clap::{Arg, ArgAction, ArgMatches, Command};
use console::{Term, truncate_str};
use indicatif::{HumanBytes, HumanCount};

use super::remote;
use crate::admin::status::Status;
use crate::config::values;

const POINTS: usize = 40;
const ROWS: usize = 8;
/// To the top left, and then clear to the end.
const CLEAR: &str = "\x1b[H\x1b[J";

pub(super) fn command() -> Command {
    let interval = Arg::new("interval")
        .long("interval")
        .value_name("TIME")
        .default_value("1s")
        .value_parser(values::time);
    remote::command("top", "Watch a running server").arg(interval.help("The time between two looks")).arg(
        Arg::new("once")
            .long("once")
            .action(ArgAction::SetTrue)
            .help("Print one screen and end, as it does when the output is no terminal"),
    )
}

/// Requests a second, the hit ratio, and the median and the 99th percentile in microseconds.
type Sample = [f64; 4];

pub(super) fn run(matches: &ArgMatches) -> Result<(), Box<dyn Error>> {
    let look =
        || Ok::<Status, Box<dyn Error>>(serde_json::from_str(&remote::ask(matches, "GET /status", "")?)?);
    let interval =
        matches.get_one::<Duration>("interval").copied().unwrap_or_default().max(Duration::from_millis(50));
    let (mut terminal, mut previous, mut samples) = (Term::stdout(), look()?, VecDeque::new());
    loop {
        std::thread::sleep(interval);
        let status = look()?;
        samples.push_back(sample(&previous, &status));
        samples.drain(..samples.len().saturating_sub(POINTS));
        let lines = screen(&status, &samples);
        if matches.get_flag("once") || !terminal.is_term() {
            super::say(lines.join("\n"));
            return Ok(());
        }
        let (height, width) = terminal.size();
        let fitted: Vec<_> = lines
            .iter()
            .take(usize::from(height).saturating_sub(1))
            .map(|line| truncate_str(line, width.into(), "…"))
            .collect();
        terminal.write_all(format!("{CLEAR}{}\n", fitted.join("\n")).as_bytes())?;
        previous = status;
    }
}

fn sample(before: &Status, now: &Status) -> Sample {
    let requests = now.requests.saturating_sub(before.requests) as f64;
    let counts = || {
        now.latency_counts
            .iter()
            .zip(&before.latency_counts)
            .map(|(now, before)| now.saturating_sub(*before) as f64)
    };
    let quantile = |share: f64| {
        let mut left = share * counts().sum::<f64>();
        let is_idle = left == 0.0;
        let bucket = counts().position(|count| {
            left -= count;
            left <= 0.0
        });
        let bounds = &now.latency_bounds_microseconds;
        bucket
            .filter(|_| !is_idle)
            .and_then(|bucket| bounds.get(bucket).or(bounds.last()))
            .map_or(0.0, |bound| *bound as f64)
    };
    let seconds = (now.uptime_seconds - before.uptime_seconds).max(0.001);
    [
        requests / seconds,
        (now.hits.saturating_sub(before.hits) as f64 / requests.max(1.0)).min(1.0),
        quantile(0.5),
        quantile(0.99),
    ]
}

fn screen(status: &Status, samples: &VecDeque<Sample>) -> Vec<String> {
    let Status { version, requests, connections, sent_bytes, .. } = status;
    let mut lines = vec![
        format!(
            "quickhit {version}: {} requests, {} sent, {connections} connections",
            HumanCount(*requests),
            HumanBytes(*sent_bytes)
        ),
        String::new(),
    ];
    let [rate, ratio, median, slowest] = samples.back().copied().unwrap_or_default();
    let time = |microseconds: f64| {
        if microseconds == 0.0 {
            "-".into()
        } else {
            format!("≤{:?}", Duration::from_micros(microseconds as u64))
        }
    };
    let figures = [
        ("Requests/s", HumanCount(rate as u64).to_string()),
        ("Hit ratio", format!("{:.1}%", 100.0 * ratio)),
        ("Median", time(median)),
        ("p99", time(slowest)),
    ];
    for (at, (name, figure)) in figures.iter().enumerate() {
        let highest = samples.iter().map(|sample| sample[at]).fold(1.0, f64::max);
        let bar =
            |sample: &Sample| ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'][(7.0 * sample[at] / highest) as usize];
        lines.push(format!("{name:<11}{figure:>10}  {}", samples.iter().map(bar).collect::<String>()));
    }
    lines.push(String::new());
    for tier in &status.tiers {
        lines.push(format!(
            "{:<11}{} of {}, {} objects",
            tier.name,
            HumanBytes(tier.bytes),
            HumanBytes(tier.limit_bytes),
            HumanCount(tier.objects)
        ));
    }
    for origin in &status.origins {
        let state = if origin.is_up { "up" } else { "DOWN" };
        lines.push(format!(
            "{:<11}{} is {state}, with {} busy and {} failed",
            "origin", origin.name, origin.active, origin.failures
        ));
    }
    lines.extend([String::new(), format!("{:>10} {:>5}  Top URLs, lately", "Requests", "Hits")]);
    lines.extend(status.top_urls.iter().take(ROWS).map(|url| {
        format!("{:>10} {:>4}%  {}", url.requests, 100 * url.hits / url.requests.max(1), url.url)
    }));
    lines.extend([String::new(), format!("{:>10}  Why requests went to the origin", "Count")]);
    lines.extend(
        status
            .miss_reasons
            .iter()
            .take(ROWS)
            .map(|reason| format!("{:>10}  {}: {}", reason.count, reason.reason, reason.cause)),
    );
    lines
}
