//! Walking the tree of directives, with the state that their handlers need.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;

use super::directives::{self, Action, Context, Directive, Known, access::Draft, skipped};
use super::findings::{Findings, Place};
use super::setting::{Form, Scope, Setting};
use super::syntax::{Line, Standing};
use super::{Config, Upstream, cautions, dropped, values};
use crate::route::Profile;
use crate::route::profile::{Overrides, Providers};
use crate::route::{Change, Host, Matcher, Owner, Rank, Section, Stage};

/// The main server, a virtual host or a section, while it is being read.
#[derive(Default)]
pub(super) struct Layer {
    pub(super) changes: Vec<Change>,
    /// The directives that it has had, for lists that replace inherited ones and then grow.
    seen: HashSet<&'static str>,
    pub(super) access: Draft,
    pub(super) rewriting: directives::rewrite::Draft,
    /// What dropped blocks leave open. These come last, so that no rule beside a block replaces it.
    pub(super) gaps: Vec<Change>,
    /// How many it has so far. They go before the inherited ones.
    pub(super) redirects: usize,
    pub(super) section: Option<OpenSection>,
}

pub(super) struct OpenSection {
    pub(super) stage: Stage,
    pub(super) matcher: Matcher,
    pub(super) rank: Rank,
    pub(super) depth: usize,
    /// For messages, with the section around it.
    pub(super) title: String,
}

/// What the directives have said that only matters once all are read.
#[derive(Default)]
pub(super) struct Pending {
    /// Where each type of `CacheEnable` was first used.
    pub(super) providers: Vec<(Providers, Place)>,
    pub(super) balancers: directives::balancers::Balancers,
    pub(super) choices: directives::chosen::Choices,
    pub(super) logs: directives::logs::Logs,
    pub(super) dropped: dropped::Survey,
    pub(super) cautions: cautions::Evidence,
    pub(super) program_locations: Vec<directives::handlers::ProgramLocation>,
    /// By the host's number.
    pub(super) visitors: HashMap<usize, super::visitors::Statement>,
    /// The same for presets.
    pub(super) applications: HashMap<usize, &'static super::applications::Preset>,
    /// The hosts that have a `CacheEnable`.
    pub(super) enabling_hosts: HashSet<usize>,
    /// The rewrite maps that rules use.
    pub(super) used_maps: Vec<(String, Place)>,
    pub(super) has_socache: bool,
    pub(super) has_socache_on_disk: bool,
    /// The `<Directory>` sections that allow `.htaccess` files: the host, and the path up to any wildcard.
    pub(super) overridable: Vec<(usize, String)>,
    /// The value in force of each setting of the whole server, and where it was given.
    pub(super) server_values: HashMap<&'static str, (String, Place)>,
}

pub(super) struct Builder {
    pub(super) config: Config,
    pub(super) findings: Findings,
    pub(super) server_root: PathBuf,
    /// What flags say of every origin.
    pub(super) default_tuning: super::upstream::Tuning,
    pub(super) host: usize,
    pub(super) layer: Layer,
    /// In a `.htaccess` file, what it may hold.
    pub(super) overrides: Option<Overrides>,
    pub(super) is_in_preset: bool,
    /// The file loads modules, but not this one. That is a common way to turn listings off.
    pub(super) lacks_autoindex: bool,
    pub(super) pending: Pending,
    /// The directive at hand, without its children.
    pub(super) line: Arc<Line>,
}

impl Builder {
    pub(super) fn new(config: Config, findings: Findings, server_root: PathBuf) -> Self {
        let line = Line::new("", Vec::new(), Place::of(""));
        let (layer, pending) = Default::default();
        Self {
            default_tuning: config.tuning.clone(),
            config,
            findings,
            server_root,
            host: 0,
            layer,
            overrides: None,
            is_in_preset: false,
            lacks_autoindex: false,
            pending,
            line: line.into(),
        }
    }

    pub(super) fn read_all(&mut self, lines: Vec<Line>) {
        if self.pending.dropped.is_in_block() {
            return dropped::read_all(self, &lines);
        }
        for line in lines {
            let place = line.place.clone();
            if line.standing == Standing::Doubtful {
                dropped::read_all(self, &[line]);
            } else if let Err(text) = self.read_line(line) {
                self.findings.error(&place, text);
            }
        }
    }

    pub(super) fn read_line(&mut self, mut line: Line) -> Result<(), String> {
        let children = std::mem::take(&mut line.children);
        let line = Arc::new(line);
        self.line = Arc::clone(&line);
        cautions::note_line(self);
        let result = match directives::find(&line.name) {
            Some(Known::Directive(directive)) => self.read_directive(directive, &line.words, children),
            Some(Known::Setting(setting)) => self.read_setting(setting, &line.words),
            Some(Known::Skipped(name, reason)) => {
                let is_harmless = skipped::is_harmless(name, &line.words);
                self.findings.note(&line.place, format!("{name} is skipped: {reason}"), is_harmless);
                Ok(())
            }
            None if skipped::has_usual_value(&line.name, &line.words) => {
                self.harmless_notice(format!("{line} is skipped: quickhit works that way anyway"));
                Ok(())
            }
            None => return Err(directives::explain_unknown(&line.name)),
        };
        result.map_err(|cause| format!("{}: {cause}", directives::title(&line.name)))
    }

    /// Whether the directive at hand stands outside all sections.
    pub(super) fn is_at_top(&self) -> bool {
        self.check_context(Context::Server).is_ok()
    }

    fn read_directive(
        &mut self,
        directive: &Directive,
        words: &[String],
        children: Vec<Line>,
    ) -> Result<(), String> {
        self.check_context(directive.context)?;
        let words = self.counted(words, directive.usage, directive.arity())?;
        match directive.action {
            Action::Read(read) => read(self, words),
            Action::Section(read) => read(self, words, children),
            Action::WhileReading => Ok(()),
        }
    }

    pub(super) fn read_setting(&mut self, setting: &'static Setting, words: &[String]) -> Result<(), String> {
        let (form, name) = (setting.form(), setting.directive.unwrap_or(setting.flag));
        self.check_context(match setting.kind {
            Scope::Server(_) => Context::Host,
            Scope::Path(_) if name.starts_with("Cache") => Context::Anywhere(Overrides::CACHE),
            Scope::Path(_) => Context::Path,
        })?;
        let arity = 1..=if form == Form::List { usize::MAX } else { 1 };
        let mut text = self.counted(words, setting.placeholder(), arity)?.join(" ");
        if form == Form::File {
            text = self.server_root.join(values::path(&text)?).display().to_string();
        }
        let (is_first, invalid) = (self.is_first(name), |cause| {
            format!("invalid value {:?}: {cause}", values::without_password(&text))
        });
        match &setting.kind {
            Scope::Server(kind) => {
                if self.host > 0
                    && form != Form::List
                    && self.pending.server_values.get(name).is_some_and(|(earlier, _)| *earlier != text)
                {
                    self.notice(format!(
                        "{name} holds for the whole server, so a virtual host's own is not used"
                    ));
                    return kind.apply(&mut Config::default(), &text, is_first).map_err(invalid);
                }
                let is_first = self
                    .pending
                    .server_values
                    .insert(name, (text.clone(), self.line.place.clone()))
                    .is_none();
                kind.apply(&mut self.config, &text, is_first).map_err(invalid)
            }
            Scope::Path(kind) => {
                kind.apply(&mut Profile::default(), &text, is_first).map_err(invalid)?;
                // It was just applied once without error, and how it parses does not depend on the profile.
                self.change(move |profile| _ = kind.apply(profile, &text, is_first))
            }
        }
    }

    /// Checks the number of words. As in httpd, a remark may follow On or Off, and nothing else.
    fn counted<'a>(
        &mut self,
        words: &'a [String],
        usage: &str,
        arity: std::ops::RangeInclusive<usize>,
    ) -> Result<&'a [String], String> {
        let remark =
            words.iter().position(|word| word == "#" || (word.starts_with('#') && *arity.end() == 1));
        match (words, remark.filter(|at| at >= arity.start())) {
            ([_, _, ..], remark) if usage.to_ascii_lowercase().starts_with("on|off") => {
                if remark != Some(1) {
                    self.notice(format!("{} reads only its first word", self.line.name));
                }
                Arc::make_mut(&mut self.line).words.truncate(1);
                Ok(&words[..1])
            }
            (_, Some(_)) if !arity.contains(&words.len()) => {
                Err("a comment must have a line of its own".into())
            }
            _ if !arity.contains(&words.len()) => {
                Err(format!("expected {}", if usage.is_empty() { "nothing more" } else { usage }))
            }
            (_, remark) => {
                if remark.is_some() {
                    self.notice(format!(
                        "after {}, # and what follows it are arguments, not a comment",
                        self.line.name
                    ));
                }
                Ok(words)
            }
        }
    }

    fn check_context(&self, context: Context) -> Result<(), String> {
        let is_in_section = self.layer.section.is_some();
        match (context, self.overrides) {
            (Context::Anywhere(class) | Context::Section(class), Some(allowed))
                if allowed.0 & class.0 == 0 =>
            {
                Err(format!("in this directory's .htaccess it needs AllowOverride {}", class.name()))
            }
            (Context::Anywhere(_) | Context::Section(_), Some(_)) => Ok(()),
            (_, Some(_)) => Err("it is not allowed in .htaccess".into()),
            (Context::Server, _) if is_in_section || self.host > 0 => {
                Err("it is not allowed inside a section".into())
            }
            (Context::Host, _) if is_in_section => {
                Err("it is not allowed inside a section other than <VirtualHost>".into())
            }
            (Context::Section(_), _) if !is_in_section => {
                Err("it belongs inside <Directory>, <Files>, <Location> or <Proxy>".into())
            }
            _ => Ok(()),
        }
    }

    /// Reads `children` into a new section, which the caller makes findable.
    pub(super) fn read_section(
        &mut self,
        stage: Stage,
        depth: usize,
        matcher: Matcher,
        children: Vec<Line>,
    ) -> Rank {
        let owner = match (self.overrides, self.host) {
            _ if self.is_in_preset => Owner::Preset,
            (Some(_), _) => Owner::AccessFile,
            (None, 0) => Owner::MainServer,
            _ => Owner::VirtualHost,
        };
        let sections = &mut self.config.hosts.sections;
        let rank = Rank::new(stage, depth, owner, sections.len());
        sections.push(Section {
            line: self.line.citation(),
            changes: Vec::new(),
            proxy: None,
            files: Vec::new(),
        });
        let title = match &self.layer.section {
            Some(outer) => format!("{} in {}", self.line, outer.title),
            None => self.line.to_string(),
        };
        cautions::note_section(self, stage, &matcher, rank);
        let section = Some(OpenSection { stage, matcher, rank, depth, title });
        self.config.hosts.sections[rank.index()].changes =
            self.read_layer(Layer { section, ..Layer::default() }, children);
        rank
    }

    pub(super) fn read_layer(&mut self, layer: Layer, children: Vec<Line>) -> Vec<Change> {
        let outer = std::mem::replace(&mut self.layer, layer);
        self.read_all(children);
        directives::access::close(self);
        directives::rewrite::close(self);
        let Layer { mut changes, gaps, .. } = std::mem::replace(&mut self.layer, outer);
        changes.extend(gaps);
        changes
    }

    /// Always succeeds; the result saves each handler a line.
    pub(super) fn change(
        &mut self,
        apply: impl Fn(&mut Profile) + Send + Sync + 'static,
    ) -> Result<(), String> {
        self.layer.changes.push(Change { line: self.line.citation().into(), apply: Arc::new(apply) });
        Ok(())
    }

    pub(super) fn notice(&mut self, text: impl Into<String>) {
        self.findings.notice(&self.line.place, text);
    }

    /// One that is only counted, unless all are asked for.
    pub(super) fn harmless_notice(&mut self, text: impl Into<String>) {
        self.findings.note(&self.line.place, text.into(), true);
    }

    pub(super) fn is_first(&mut self, directive: &'static str) -> bool {
        self.layer.seen.insert(directive)
    }

    pub(super) fn host(&mut self) -> &mut Host {
        &mut self.config.hosts.all[self.host]
    }

    pub(super) fn path(&self, text: &str) -> Result<String, String> {
        Ok(values::plain_path(&self.server_root.join(values::path(text)?)))
    }

    /// Rules for one origin with the same options share its connections.
    pub(super) fn upstream(&mut self, upstream: Upstream) -> usize {
        let upstreams = &mut self.config.upstreams;
        upstreams.iter().position(|known| *known == upstream).unwrap_or_else(|| {
            upstreams.push(upstream);
            upstreams.len() - 1
        })
    }
}
