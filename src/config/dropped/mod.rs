//! The blocks that are dropped here, though httpd may have read them. None of their directives takes
//! effect, but what they guarded or handled is withheld, and a warning says so.

mod duties;

use std::path::Path;
use std::sync::Arc;

use super::builder::{Builder, OpenSection};
use super::directives::{self, access};
use super::findings::Place;
use super::syntax::{Line, Standing};
use crate::route::guard::Methods;
use crate::route::withheld::{Duty, Gap};
use crate::route::{Change, Stage};
use duties::{Described, Dropped};

const SECTIONS: [&str; 8] = [
    "<location",
    "<locationmatch",
    "<directory",
    "<directorymatch",
    "<files",
    "<filesmatch",
    "<proxy",
    "<proxymatch",
];

/// What is known of the dropped blocks so far.
#[derive(Default)]
pub(super) struct Survey {
    /// Those around the directive at hand, outermost first and without their children.
    open: Vec<Arc<Line>>,
    /// Each with the blocks around it.
    hosts: Vec<(Vec<Arc<Line>>, Line)>,
    /// Where a block would have allowed `.htaccess` files: the host, the directory and the block.
    overridable: Vec<(usize, String, Arc<Line>)>,
    losses: Vec<Loss>,
}

/// One item of a warning.
struct Loss {
    block: Arc<Line>,
    is_handler: bool,
    requests: String,
    cause: String,
}

impl Survey {
    pub(super) fn is_in_block(&self) -> bool {
        !self.open.is_empty()
    }

    /// The block that would have let a `.htaccess` file in `directory` count.
    pub(super) fn block_allowing(&self, host: usize, directory: &Path) -> Option<Arc<Line>> {
        let mut of_host = self.overridable.iter().filter(|(owner, ..)| [0, host].contains(owner));
        of_host.find(|(_, start, _)| directory.starts_with(start)).map(|(.., block)| Arc::clone(block))
    }
}

/// Reads a dropped block, or what stands in one.
pub(super) fn read_all(builder: &mut Builder, lines: &[Line]) {
    let methods = builder.layer.access.methods();
    read_limited(builder, lines, &methods);
}

fn read_limited(builder: &mut Builder, lines: &[Line], methods: &Methods) {
    for line in lines {
        let name = line.name.to_ascii_lowercase();
        match name.as_str() {
            _ if line.standing == Standing::Doubtful => read_block(builder, line, methods),
            "<virtualhost" if builder.is_at_top() => {
                let is_needed = has_gaps(builder, &line.children, false);
                let survey = &mut builder.pending.dropped;
                survey.hosts.extend(is_needed.then(|| (survey.open.clone(), line.clone())));
            }
            "<limit" | "<limitexcept" => {
                let limited = access::methods(&line.words, name == "<limit").unwrap_or_default();
                read_limited(builder, &line.children, &limited);
            }
            _ if allows_overrides(line) => note_overrides(builder),
            // Its sections are known only where it is used.
            "<macro" => withhold_around(builder, line),
            _ if SECTIONS.contains(&name.as_str()) => read_section(builder, line),
            _ => {
                let is_in_section = builder.layer.section.is_some();
                let server_root = &builder.server_root;
                let gaps = Dropped { line, siblings: lines, is_in_section, methods, server_root }.gaps();
                gaps.into_iter().for_each(|gap| withhold(builder, line, gap));
                // What `<If>` or `<RequireAll>` holds counts for the section around it.
                read_limited(builder, &line.children, methods);
            }
        }
    }
}

fn read_block(builder: &mut Builder, block: &Line, methods: &Methods) {
    if !is_negated(block) && !has_gaps(builder, &block.children, builder.layer.section.is_some()) {
        let text = format!("{block} is skipped: quickhit lacks what it names");
        builder.findings.note(&block.place, text, block.children.iter().all(directives::does_nothing));
    }
    builder.pending.dropped.open.push(block.heading().into());
    read_limited(builder, &block.children, methods);
    builder.pending.dropped.open.pop();
}

fn is_negated(block: &Line) -> bool {
    block.words.first().is_some_and(|word| word.starts_with('!'))
}

/// Under `<IfModule !mod_rewrite.c>` and its like, a guard stands in for work that quickhit does.
fn counts(builder: &Builder, duty: Duty) -> bool {
    duty == Duty::Handler || !builder.pending.dropped.open.iter().any(|block| is_negated(block))
}

fn duties_in(builder: &Builder, lines: &[Line], is_in_section: bool) -> Vec<Duty> {
    let methods = &Methods::default();
    let server_root = &builder.server_root;
    let mut duties = Vec::new();
    for line in lines {
        let gaps = Dropped { line, siblings: lines, is_in_section, methods, server_root }.gaps();
        duties.extend(gaps.iter().map(|described| described.gap.duty));
        let mut inner = duties_in(builder, &line.children, is_in_section);
        let is_stand_in = line.standing == Standing::Doubtful && is_negated(line);
        inner.retain(|duty| *duty == Duty::Handler || !is_stand_in);
        duties.extend(inner);
    }
    duties.retain(|duty| counts(builder, *duty));
    duties
}

fn has_gaps(builder: &Builder, lines: &[Line], is_in_section: bool) -> bool {
    !duties_in(builder, lines, is_in_section).is_empty()
}

/// It is matched and merged as it would have been, and holds nothing but its gaps.
fn read_section(builder: &mut Builder, section: &Line) {
    if !has_gaps(builder, &section.children, true) && !section.children.iter().any(allows_overrides) {
        return;
    }
    let earlier_losses = builder.pending.dropped.losses.len();
    let has_unknown_variable = section.words.iter().any(|word| word.contains("${"));
    if has_unknown_variable || builder.read_line(section.clone()).is_err() {
        builder.pending.dropped.losses.truncate(earlier_losses);
        withhold_around(builder, section);
    }
}

fn allows_overrides(line: &Line) -> bool {
    let names_class = line.words.iter().any(|word| !word.eq_ignore_ascii_case("None"));
    line.name.eq_ignore_ascii_case("AllowOverride") && names_class
}

/// The guards and handlers of the `.htaccess` files would vanish with the block.
fn note_overrides(builder: &mut Builder) {
    let Some(OpenSection { stage: Stage::Directory, rank, .. }) = builder.layer.section else { return };
    let Some(block) = builder.pending.dropped.open.first().cloned() else { return };
    let Ok(starts) = directives::files::directories_of(builder, rank) else { return };
    for start in starts {
        builder.pending.overridable.push((builder.host, start.clone()));
        builder.pending.dropped.overridable.push((builder.host, start, Arc::clone(&block)));
    }
}

/// For a section whose own paths cannot be told.
fn withhold_around(builder: &mut Builder, section: &Line) {
    let duties = duties_in(builder, &section.children, true);
    if duties.iter().any(|duty| *duty != Duty::Handler) {
        withhold(builder, section, duties::whole(Duty::Guard));
    } else if !duties.is_empty() {
        withhold(builder, section, duties::whole(Duty::Handler));
    }
}

fn withhold(builder: &mut Builder, line: &Line, Described { gap, requests }: Described) {
    if !counts(builder, gap.duty) {
        return;
    }
    let is_handler = gap.duty == Duty::Handler;
    if !is_handler {
        access::note_dropped_rule(builder);
    }
    let Some(block) = record(builder, line, is_handler, &requests) else { return };
    builder.layer.gaps.push(change(block, gap));
}

fn change(block: Arc<Line>, gap: Gap) -> Change {
    let gap = Arc::new(gap);
    Change {
        line: block.citation().into(),
        apply: Arc::new(move |profile| profile.withheld.add(Arc::clone(&gap))),
    }
}

/// Returns the outermost block, whose warning it goes into.
fn record(builder: &mut Builder, line: &Line, is_handler: bool, requests: &str) -> Option<Arc<Line>> {
    let host = builder.host().line.as_ref().map(ToString::to_string);
    let scope = builder.layer.section.as_ref().map(|section| section.title.clone()).or(host);
    let survey = &mut builder.pending.dropped;
    let (block, inner_blocks) = survey.open.split_first()?;
    let is_all = requests.is_empty();
    let (requests, whole_scope) = match scope {
        Some(scope) if is_all => (scope.clone(), scope),
        Some(scope) => (format!("{requests} in {scope}"), scope),
        None => (if is_all { "every path" } else { requests }.into(), "every path".into()),
    };
    let says_as_much = |loss: &Loss| {
        let is_as_strict = !loss.is_handler || is_handler;
        loss.block.place == block.place && is_as_strict && [&requests, &whole_scope].contains(&&loss.requests)
    };
    let block = Arc::clone(block);
    if !survey.losses.iter().any(says_as_much) {
        let nesting: String = inner_blocks.iter().map(|inner| format!(" in {inner}")).collect();
        let failure = if line.name.to_ascii_lowercase().starts_with("include") { "the failed " } else { "" };
        let place = shortened(&line.place, &block.place);
        let cause = format!("{failure}{}{nesting} at {place}", directives::title(&line.name));
        survey.losses.push(Loss { block: Arc::clone(&block), is_handler, requests, cause });
    }
    Some(block)
}

fn shortened(place: &Place, beside: &Place) -> String {
    if place.source == beside.source { format!("line {}", place.line) } else { place.to_string() }
}

/// Otherwise another host would answer for their names, perhaps from the same files or origin. They
/// come last, so that none takes the place of an address's first host.
pub(super) fn close_hosts(builder: &mut Builder) {
    for (blocks, line) in std::mem::take(&mut builder.pending.dropped.hosts) {
        let is_name = |line: &&Line| {
            ["ServerName", "ServerAlias"].iter().any(|name| line.name.eq_ignore_ascii_case(name))
        };
        let names: Vec<_> = line.children.iter().filter(is_name).cloned().collect();
        let mut host = Line { children: names.clone(), ..line.heading() };
        host.words.iter_mut().for_each(directives::sections::widen_unknown_address);
        // A fault in a dropped block is no reason not to start.
        let findings = std::mem::take(&mut builder.findings);
        let outcome = builder.read_line(host);
        builder.findings = findings;
        if outcome.is_err() {
            continue;
        }
        let names: Vec<_> = names.iter().flat_map(|line| line.words.clone()).collect();
        let requests = if names.is_empty() { String::new() } else { format!("all of {}", names.join(" ")) };
        builder.host = builder.config.hosts.all.len() - 1;
        builder.pending.dropped.open = blocks;
        if let Some(block) = record(builder, &line, false, &requests) {
            builder.host().changes.push(change(block, duties::whole(Duty::Guard).gap));
        }
        builder.pending.dropped.open.clear();
        builder.host = 0;
    }
}

/// One warning for each block.
pub(super) fn warn(Builder { pending, findings, .. }: &mut Builder) {
    let mut losses = std::mem::take(&mut pending.dropped.losses);
    while let Some(block) = losses.first().map(|loss| Arc::clone(&loss.block)) {
        let own: Vec<_> = losses.extract_if(.., |loss| loss.block.place == block.place).collect();
        let listed = |is_handler: bool| {
            let chosen = own.iter().filter(|loss| loss.is_handler == is_handler);
            let items: Vec<_> = chosen.map(|loss| format!("{} ({})", loss.requests, loss.cause)).collect();
            (!items.is_empty()).then(|| items.join(", "))
        };
        let mut text = format!("{block} is skipped, but httpd may have read it.");
        if let Some(guarded) = listed(false) {
            text += &format!(
                " What it guards gets 403: {guarded}. To serve that, replace the block by access rules that \
                 quickhit has, or leave that part of the site on httpd."
            );
        }
        if let Some(handled) = listed(true) {
            text += &format!(
                " The files that it runs get 403, to hide their source: {handled}. To serve them, send them with \
                 ProxyPass to a server that runs them."
            );
        }
        findings.warning(&block.place, text + " If httpd skips the block too, remove it");
    }
}
