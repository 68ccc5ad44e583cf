//! `<If>`, `<ElseIf>` and `<Else>`. As in httpd they merge after all other sections, and nested ones after those.

use std::rc::Rc;

use super::expression::Expression;
use super::merge::Situation;
use super::pattern::TooComplex;
use super::{Arrival, Destination, Hosts, Rank, Rejection, Route, Router};
use crate::http::{Name, write};
use crate::policy::Presented;

pub(crate) struct Branch {
    /// `None` for `<Else>`.
    pub(crate) condition: Option<Expression>,
    /// It counts only if no earlier one of its chain does.
    pub(crate) is_alternative: bool,
    pub(crate) rank: Rank,
    /// What stands for it in a partition: a hash of its chain's conditions, up to its own.
    pub(crate) identity: u64,
}

impl Router {
    /// Merges the branches that hold, and adds the lines of `Header echo` and a `Vary` for what conditions read.
    #[inline(never)]
    pub(super) fn follow_conditions(
        &mut self,
        hosts: &Hosts,
        situation: Situation,
        arrival: Arrival<'_>,
        route: &mut Route,
    ) {
        // They decide whether a login is asked for, so they must come out the same after it.
        let presented = &Presented { user: None, ..*arrival.presented };
        let mut judged = 0;
        while judged < route.profile.branches.len() {
            let outcome = self.choose(judged, Arrival { presented, ..arrival }, route);
            // The branches may bring setters of their own.
            route.variables.forget_setters();
            if outcome.is_err() {
                route.destination = Destination::Rejected(Rejection::TooComplex);
                return;
            }
            judged = route.profile.branches.len();
            route.profile = self.profile(hosts, situation);
        }
        if !route.profile.echoes.is_empty() {
            echo(arrival, route);
        }
        let clauses = route.profile.response_edits.iter().filter_map(|edit| edit.condition.as_ref());
        clauses
            .filter_map(|clause| clause.expression())
            .for_each(|own| write_vary(own, &mut route.own_fields));
    }

    /// Adds the ranks of those that hold, from the `first` on.
    fn choose(&mut self, first: usize, arrival: Arrival<'_>, route: &mut Route) -> Result<(), TooComplex> {
        let mut is_settled = false;
        for branch in &Rc::clone(&route.profile).branches[first..] {
            if is_settled && branch.is_alternative {
                continue;
            }
            // Every request is judged, so only the outcome goes in the partition.
            let facts = route.facts(arrival).before_set_env().for_decision();
            is_settled = branch.condition.as_ref().map_or(Ok(true), |condition| condition.holds(facts))?;
            if is_settled {
                facts.share(itoa::Buffer::new().format(branch.identity).as_bytes());
                self.ranks.push(branch.rank);
            }
            branch.condition.iter().for_each(|condition| write_vary(condition, &mut route.own_fields));
        }
        Ok(())
    }
}

/// The lines are this client's own, so they are never stored and cannot steer the cache.
fn echo(arrival: Arrival<'_>, route: &mut Route) {
    let mut lines = std::mem::take(&mut route.own_fields);
    let facts = route.facts(arrival).unrecorded();
    let frames = |name: Name| {
        name.is_hop_by_hop()
            || matches!(
                name,
                Name::ContentLength | Name::ContentRange | Name::ContentEncoding | Name::ContentType
            )
    };
    for (pattern, clause) in &route.profile.echoes {
        if clause.as_ref().is_none_or(|clause| clause.holds(facts.into())) {
            let fields = facts.fields().filter(|field| !frames(field.name));
            fields
                .filter(|field| pattern.matches(field.spelling) == Ok(true))
                .for_each(|field| field.write(&mut lines));
        }
    }
    route.own_fields = lines;
}

fn write_vary(expression: &Expression, lines: &mut Vec<u8>) {
    for name in expression.varies_by().map(str::as_bytes) {
        let mut listed = lines.split(|&byte| byte == b'\n').filter_map(|line| line.strip_prefix(b"Vary:"));
        if !listed.any(|own| own.trim_ascii().eq_ignore_ascii_case(name)) {
            write::field(lines, b"Vary", name);
        }
    }
}
