//! Whether a client may have what it asks for. Whatever is in doubt is refused.

mod logins;
mod password;
mod user_file;

use crate::route::facts::Facts;
use crate::route::guard::{Guard, Requirement, Test};
use crate::route::variables::Stage;

pub use logins::{Attempt, LoginError, Logins};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Granted,
    Denied,
    /// It depends on who the user is.
    NeedsLogin,
}

/// Allocates nothing.
pub fn check(guard: &Guard, facts: Facts<'_>) -> Verdict {
    // Every request is checked, so those who pass may share an entry.
    let facts = facts.for_decision();
    let method = facts.method();
    let required = guard.requirement.as_deref().filter(|requirement| requirement.covers(method));
    let by_requirement = || required.map(|required| judge(required, facts, false).unwrap_or(Verdict::Denied));
    let by_default = if guard.is_closed { Verdict::Denied } else { Verdict::Granted };
    if guard.requires_tls && !facts.is_secure() {
        let is_either_enough = guard.lists.as_ref().is_some_and(|lists| lists.is_either_enough(method));
        return (is_either_enough && !guard.is_strict)
            .then(by_requirement)
            .flatten()
            .unwrap_or(Verdict::Denied);
    }
    let Some(lists) = &guard.lists else { return by_requirement().unwrap_or(by_default) };
    let is_listed = lists.admit(method, |test| passes(test, facts, false), |test| passes(test, facts, true));
    match (is_listed, lists.is_either_enough(method)) {
        (true, true) => Verdict::Granted,
        (true, false) => by_requirement().unwrap_or(Verdict::Granted),
        (false, true) => by_requirement().unwrap_or(Verdict::Denied),
        (false, false) => Verdict::Denied,
    }
}

/// `None` if the rule has nothing to say, as a negated one has unless it refuses.
fn judge(requirement: &Requirement, facts: Facts<'_>, is_negated: bool) -> Option<Verdict> {
    let method = facts.method();
    let (members, decisive) = match requirement {
        Requirement::One(_, test) => {
            return Some(match passes(test, facts, is_negated) {
                true => Verdict::Granted,
                false if test.reads_user() && facts.user().is_none() => Verdict::NeedsLogin,
                false => Verdict::Denied,
            });
        }
        Requirement::Not(inner) => {
            return (judge(inner, facts, !is_negated) == Some(Verdict::Granted)).then_some(Verdict::Denied);
        }
        Requirement::AllOf(members) => (members, Verdict::Denied),
        Requirement::AnyOf(members) => (members, Verdict::Granted),
    };
    // As in httpd, a rule for other methods counts as passed in a RequireAll, and not at all in a RequireAny.
    let for_others = (decisive == Verdict::Denied).then_some(Verdict::Granted);
    let verdicts = members.iter().filter_map(|member| {
        if member.covers(method) { judge(member, facts, is_negated) } else { for_others }
    });
    verdicts.max_by_key(|verdict| (*verdict == decisive, *verdict == Verdict::NeedsLogin))
}

/// `in_doubt` is the answer for a client whose address is not known, and for an expression that fails.
fn passes(test: &Test, facts: Facts<'_>, in_doubt: bool) -> bool {
    match test {
        Test::Everyone => true,
        Test::Nobody => false,
        Test::AnyUser => facts.user().is_some(),
        Test::Users(names) => names.iter().any(|name| Some(name.as_bytes()) == facts.user()),
        Test::Networks(networks) => facts
            .visitor()
            .map_or(in_doubt, |address| networks.iter().any(|network| network.contains(&address))),
        Test::Local => {
            facts.visitor().map_or(in_doubt, |address| address.is_loopback() || address == facts.local().ip())
        }
        Test::Methods(methods) => methods.cover(facts.method()),
        Test::Expression(expression) => expression.holds(facts.before_set_env()).unwrap_or(in_doubt),
        Test::Variables(conditions) => {
            conditions.iter().any(|condition| condition.holds(facts, Stage::Access))
        }
    }
}
