//! `Require` and its sections, and httpd 2.2's `Order`, `Allow`, `Deny` and `Satisfy`.

use std::sync::Arc;

use ipnet::IpNet;

use super::{Context, Directive, Outcome, directive, section};
use crate::config::builder::Builder;
use crate::config::syntax::{Line, Standing};
use crate::config::values;
use crate::http::is_token;
use crate::route::guard::{Lists, Methods, Requirement, Test, parse_network};
use crate::route::profile::Overrides;
use crate::route::variables::Condition;
use crate::route::withheld::Duty;
use crate::route::{Change, Stage};

pub(super) const AUTH_CONFIG: Context = Context::Section(Overrides::AUTH_CONFIG);
const LIMIT: Context = Context::Section(Overrides::LIMIT);
const EITHER: Context = Context::Section(Overrides(Overrides::AUTH_CONFIG.0 | Overrides::LIMIT.0));

pub(super) const DIRECTIVES: &[Directive] = &[
    directive(
        "Require",
        "[not] KIND [VALUE]...",
        AUTH_CONFIG,
        "`all granted`, `all denied`, `ip`, `local`, `method`, `env`, `expr`, `user` or `valid-user`. One line of a section must pass, and its lines replace those of outer sections",
        require,
    ),
    section(
        "<RequireAll",
        "",
        AUTH_CONFIG,
        "One rule must pass, and none may fail",
        |builder, _, children| {
            let members = members(builder, children, true)?;
            if members.iter().all(|member| matches!(member, Requirement::Not(_))) {
                return Err("it needs a rule without `not`, such as Require all granted".into());
            }
            add(builder, Requirement::AllOf(members))
        },
    ),
    section("<RequireAny", "", AUTH_CONFIG, "One rule must pass", |builder, _, children| {
        members(builder, children, false).and_then(|members| add(builder, Requirement::AnyOf(members)))
    }),
    section("<RequireNone", "", AUTH_CONFIG, "No rule may pass", |builder, _, children| {
        let outer = std::mem::replace(&mut builder.layer.access.is_inverted, true);
        let members = members(builder, children, false);
        builder.layer.access.is_inverted = outer;
        members.and_then(|members| add(builder, Requirement::Not(Requirement::AnyOf(members).into())))
    }),
    section(
        "<Limit",
        "METHOD...",
        EITHER,
        "The access rules inside are for these methods. GET includes HEAD",
        |builder, words, children| limit(builder, words, true, children),
    ),
    section(
        "<LimitExcept",
        "METHOD...",
        EITHER,
        "They are for all other methods",
        |builder, words, children| limit(builder, words, false, children),
    ),
    directive(
        "Order",
        "Allow,Deny|Deny,Allow",
        LIMIT,
        "The second wins, also when neither matches",
        |builder, words| {
            let choices = [("Allow,Deny", true), ("Deny,Allow", false), ("Mutual-failure", true)];
            let (choice, (methods, lists)) = (values::one_of(&words[0], &choices)?, lists(builder));
            lists.orders.push((methods, choice));
            Ok(())
        },
    ),
    directive(
        "Allow",
        "from SOURCE...",
        LIMIT,
        "`all`, addresses, networks or `env=NAME`",
        |builder, words| {
            let (tests, (methods, lists)) = (sources(words)?, lists(builder));
            lists.allowed.extend(tests.into_iter().map(|test| (methods.clone(), test)));
            Ok(())
        },
    ),
    directive("Deny", "from SOURCE...", LIMIT, "The same, to refuse", |builder, words| {
        let (tests, (methods, lists)) = (sources(words)?, lists(builder));
        lists.denied.extend(tests.into_iter().map(|test| (methods.clone(), test)));
        Ok(())
    }),
    directive(
        "Satisfy",
        "All|Any",
        AUTH_CONFIG,
        "Whether both `Allow` and `Require` must pass",
        |builder, words| {
            let (choice, (methods, lists)) =
                (values::one_of(&words[0], &[("All", false), ("Any", true)])?, lists(builder));
            lists.satisfied.push((methods, choice));
            Ok(())
        },
    ),
];

/// The rules of the section that is being read.
#[derive(Default)]
pub(in crate::config) struct Draft {
    /// Those of the innermost `<Require…>`, or of the section itself.
    members: Vec<Requirement>,
    allows_negation: bool,
    /// Within `<RequireNone>`, a rule that nobody passes admits everyone.
    is_inverted: bool,
    has_dropped_member: bool,
    methods: Option<Methods>,
    lists: Option<Lists>,
    /// Every line, to be shown by `check`.
    lines: Vec<Arc<Line>>,
}

impl Draft {
    pub(super) fn is_limited(&self) -> bool {
        self.methods.is_some()
    }

    pub(in crate::config) fn methods(&self) -> Methods {
        self.methods.clone().unwrap_or_default()
    }
}

/// A rule in a dropped block refuses everyone, so the section that it leaves empty is not a fault.
pub(in crate::config) fn note_dropped_rule(builder: &mut Builder) {
    builder.layer.access.has_dropped_member = true;
    note_rule(builder);
}

pub(super) fn note_rule(builder: &mut Builder) {
    if builder.layer.section.as_ref().is_some_and(|open| open.stage == Stage::Proxy) {
        builder.host().forwarding.has_access_rule = true;
    }
}

/// A section's rules take effect together.
pub(in crate::config) fn close(builder: &mut Builder) {
    let Draft { members, lists, lines, .. } = std::mem::take(&mut builder.layer.access);
    if !lines.is_empty() {
        note_rule(builder);
    }
    // httpd reads a dropped block or its fallback, so the one never replaces the other.
    let replaces_dropped = lines.iter().all(|line| line.standing == Standing::Certain);
    let (requirement, lists) =
        ((!members.is_empty()).then(|| Arc::new(Requirement::AnyOf(members))), lists.map(Arc::new));
    let apply = Arc::new(move |profile: &mut crate::route::Profile| {
        profile.guard.requirement = requirement.clone().or(profile.guard.requirement.take());
        profile.guard.lists = lists.clone().or(profile.guard.lists.take());
        if replaces_dropped && requirement.is_some() {
            profile.withheld.replace(Duty::Requirement);
        }
        if replaces_dropped && lists.is_some() {
            profile.withheld.replace(Duty::Lists);
        }
    });
    builder
        .layer
        .changes
        .extend(lines.into_iter().map(|line| Change { line: line.citation().into(), apply: apply.clone() }));
}

fn add(builder: &mut Builder, requirement: Requirement) -> Outcome {
    let draft = &mut builder.layer.access;
    if matches!(requirement, Requirement::Not(_)) && !draft.allows_negation {
        return Err("a negated rule can only refuse, so it belongs inside <RequireAll>".into());
    }
    draft.members.push(requirement);
    Ok(())
}

fn members(
    builder: &mut Builder,
    children: Vec<Line>,
    allows_negation: bool,
) -> Result<Vec<Requirement>, String> {
    let is_empty = children.iter().all(|line| line.standing == Standing::Doubtful);
    let draft = &mut builder.layer.access;
    let outer_has_dropped_member = std::mem::take(&mut draft.has_dropped_member);
    draft.lines.push(Arc::clone(&builder.line));
    let outer =
        (std::mem::take(&mut draft.members), std::mem::replace(&mut draft.allows_negation, allows_negation));
    builder.read_all(children);
    let draft = &mut builder.layer.access;
    draft.allows_negation = outer.1;
    let mut members = std::mem::replace(&mut draft.members, outer.0);
    if std::mem::replace(&mut draft.has_dropped_member, outer_has_dropped_member) {
        members.push(Requirement::One(draft.methods(), Test::Nobody));
    }
    if is_empty && members.is_empty() { Err("it holds no rule".into()) } else { Ok(members) }
}

pub(in crate::config) fn methods(words: &[String], is_only: bool) -> Result<Methods, String> {
    // Methods are case-sensitive, so a rule for `post` would guard nothing.
    match words.iter().find(|word| !is_token(word.as_bytes()) || word.contains(char::is_lowercase)) {
        Some(word) => Err(format!("{word:?} is not a method such as POST")),
        None => Ok(Methods { names: words.to_vec(), is_only }),
    }
}

fn limit(builder: &mut Builder, words: &[String], is_only: bool, children: Vec<Line>) -> Outcome {
    if builder.layer.access.methods.is_some() {
        return Err("it cannot stand inside another <Limit> or <LimitExcept>".into());
    }
    builder.layer.access.methods = Some(methods(words, is_only)?);
    builder.layer.access.lines.push(Arc::clone(&builder.line));
    builder.read_all(children);
    builder.layer.access.methods = None;
    Ok(())
}

fn lists(builder: &mut Builder) -> (Methods, &mut Lists) {
    let draft = &mut builder.layer.access;
    draft.lines.push(Arc::clone(&builder.line));
    (draft.methods(), draft.lists.get_or_insert_default())
}

fn require(builder: &mut Builder, words: &[String]) -> Outcome {
    let is_negated = words[0].eq_ignore_ascii_case("not");
    let (kind, values) =
        words[usize::from(is_negated)..].split_first().ok_or("expected a rule after `not`")?;
    let test = match (kind.to_ascii_lowercase().as_str(), values) {
        ("all", [word]) if word.eq_ignore_ascii_case("granted") => Test::Everyone,
        ("all", [word]) if word.eq_ignore_ascii_case("denied") => Test::Nobody,
        ("all", _) => return Err("expected `all granted` or `all denied`".into()),
        ("local", []) => Test::Local,
        ("host", [_, ..]) if !is_negated && !builder.layer.access.is_inverted => {
            builder.notice("clients' names are never looked up, so Require host admits none but localhost");
            let is_local = values.iter().any(|name| name.eq_ignore_ascii_case("localhost"));
            if is_local { Test::Networks(vec![network("127")?, network("::1")?]) } else { Test::Nobody }
        }
        ("ip", [_, ..]) => Test::Networks(values.iter().map(|text| network(text)).collect::<Result<_, _>>()?),
        ("method", [_, ..]) => Test::Methods(methods(values, true)?),
        ("env", [_, ..]) => Test::Variables(
            values.iter().map(|name| Condition { name: name.clone(), is_negated: false }).collect(),
        ),
        ("expr", [text]) => Test::Expression(super::conditions::about_request(builder, text)?),
        ("valid-user", []) => Test::AnyUser,
        ("user", [_, ..]) if values.iter().any(|name| name.contains("%{")) => {
            return Err("a user's name cannot be an expression".into());
        }
        ("user", [_, ..]) => Test::Users(values.to_vec()),
        ("ip" | "method" | "env" | "expr" | "user", []) => return Err(format!("{kind} needs a value")),
        _ => {
            return Err(format!(
                "{:?} is not supported: expected all, ip, local, method, env, expr, user or valid-user",
                words.join(" ")
            ));
        }
    };
    let draft = &mut builder.layer.access;
    draft.lines.push(Arc::clone(&builder.line));
    let rule = Requirement::One(draft.methods(), test);
    add(builder, if is_negated { Requirement::Not(rule.into()) } else { rule })
}

fn sources(words: &[String]) -> Result<Vec<Test>, String> {
    if !words[0].eq_ignore_ascii_case("from") {
        return Err("expected `from`, and then addresses or `all`".into());
    }
    let source = |word: &String| match (word.to_ascii_lowercase().as_str(), Condition::parse(word)) {
        ("all", _) => Ok(Test::Everyone),
        ("localhost", _) => Ok(Test::Networks(vec![network("127")?, network("::1")?])),
        (_, Some(condition)) => Ok(Test::Variables(vec![condition])),
        _ => Ok(Test::Networks(vec![network(word)?])),
    };
    words[1..].iter().map(source).collect()
}

fn network(text: &str) -> Result<IpNet, String> {
    values::network(text)
        .or_else(|cause| parse_network(text).ok_or(cause + ". Host names are never looked up"))
}
