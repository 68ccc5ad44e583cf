//! Merging the settings of a host and of the sections that cover a request.

use std::time::Duration;

use super::Profile;
use super::expression::Clause;
use super::hosts::Hosts;
use super::partition;
use super::profile::{EditAction, FieldEdit, Via};
use super::profile::{FileSettings, Outcome, Providers, Sharing, Symlinks};
use super::scope::Coverage;
use super::sections::Rank;
use crate::policy::Refusal;

/// All that a merged profile depends on, beside its sections.
#[derive(Clone, Copy)]
pub(super) struct Situation {
    pub(super) host: usize,
    pub(super) coverage: Coverage,
    pub(super) is_file: bool,
    pub(super) is_forwarded: bool,
}

impl Situation {
    pub(super) fn number(self) -> u64 {
        (self.host as u64) << 16
            | u64::from(self.is_file) << 15
            | u64::from(self.is_forwarded) << 14
            | self.coverage.number()
    }
}

impl Hosts {
    pub(crate) fn apply_sections(&self, host: usize, ranks: &[Rank]) -> Profile {
        let mut profile = self.all[host].profile.clone();
        profile.files.symlinks = vec![(0, self.symlink_rule(&profile.files))];
        for rank in ranks {
            self.sections[rank.index()].changes.iter().for_each(|change| (change.apply)(&mut profile));
            let rule = rank.directory_depth().map(|depth| (depth, self.symlink_rule(&profile.files)));
            profile.files.symlinks.extend(rule);
        }
        self.flags.iter().for_each(|change| (change.apply)(&mut profile));
        profile
    }

    pub(super) fn merge(&self, situation: Situation, ranks: &[Rank]) -> Profile {
        let mut profile = self.apply_sections(situation.host, ranks);
        if situation.is_forwarded {
            // The site is the one in the URL, and it is none of ours.
            (profile.rules.key_base, profile.preserve_host, profile.uses_canonical_name) =
                (None, true, false);
            (profile.omits_forwarding_fields, profile.guard.is_closed) = (true, true);
            profile.reversals.clear();
            profile.rules.steering = Default::default();
        }
        let providers = match situation.coverage {
            Coverage::Forced(providers) => providers,
            Coverage::Enabled(providers) if !profile.storage.is_disabled => {
                providers.and(profile.storage.providers)
            }
            _ => Providers::default(),
        };
        apply_provider_limits(&mut profile, providers);
        let is_protected = !profile.guard.admits_every_reader();
        let refusal = if providers == Providers::default() {
            Some(Refusal::Disabled)
        } else {
            (is_protected && profile.quick_handler).then_some(Refusal::Protected)
        };
        let unsets_via = |edit: &FieldEdit| {
            matches!(edit.action, EditAction::Unset) && edit.name.eq_ignore_ascii_case("Via")
        };
        let omits_cache_status = profile.response_edits.iter().any(|edit| {
            let is_unset = matches!(edit.action, EditAction::Unset) && edit.condition.is_none();
            is_unset && edit.name.eq_ignore_ascii_case("Cache-Status")
        });
        let screens = !situation.is_file && !profile.rules.screen.is_empty();
        profile.outcome = Outcome {
            omits_cache_status,
            has_unusual_report: omits_cache_status || profile.x_cache || profile.x_cache_detail,
            omits_via: profile.via != Via::Added
                || profile.early_edits.iter().chain(&profile.request_edits).any(|edit| unsets_via(edit)),
            refusal,
            uses_disk: providers.has(Providers::DISK)
                || (providers.has(Providers::SOCACHE) && profile.storage.is_socache_on_disk),
            sharing: (self.shares_all
                || (providers.has(Providers::SOCACHE) && profile.storage.is_socache_shared))
                .then(|| Sharing {
                    max_bytes: profile.storage.socache_max_bytes.unwrap_or(u64::MAX),
                    max_time: profile.storage.socache_max_time.unwrap_or(Duration::from_secs(86_400)),
                    grace: profile.storage.socache_grace.unwrap_or(Duration::from_secs(600)),
                }),
            partition: self.partition(situation, &profile, refusal, is_protected),
            has_varying_edits: (profile.request_edits.iter().chain(&profile.response_edits))
                .any(|edit| edit.depends_on_request()),
            screens,
            minds_statuses: screens || profile.errors.overridden.is_some(),
            may_divert: !(profile.withheld.is_empty() && profile.files.handlers.is_empty()),
            has_last_rules: !profile.redirects.is_empty() || profile.request_limits != Default::default(),
            has_conditions: !profile.branches.is_empty()
                || !profile.echoes.is_empty()
                || profile
                    .response_edits
                    .iter()
                    .any(|edit| matches!(edit.condition, Some(Clause::Expression(_)))),
            // All who come over TLS may share what needs no more than that.
            is_protected: is_protected || profile.guard.requires_tls,
        };
        profile
    }

    fn partition(
        &self,
        situation: Situation,
        profile: &Profile,
        refusal: Option<Refusal>,
        is_protected: bool,
    ) -> String {
        let is_for_all_hosts = profile.rules.key_base.is_some() && refusal.is_none();
        let host = if is_for_all_hosts { "" } else { &self.all[situation.host].identity };
        let kind = match situation {
            Situation { is_file: true, .. } => format!("file {}", refusal.map_or("", Refusal::token)),
            Situation { is_forwarded: true, .. } => "forwarded".into(),
            _ => String::new(),
        };
        let substitutions = &profile.filters.substitutions;
        // What they make of a body is kept with it.
        let kind = match substitutions.is_empty() {
            true => kind,
            false => format!("{kind} substitute {:x}", substitutions.identity()),
        };
        partition::digest(host, &kind, is_protected.then_some(&profile.guard))
    }

    fn symlink_rule(&self, files: &FileSettings) -> Symlinks {
        match (files.follows_links, files.follows_owned_links) {
            (_, true) => Symlinks::IfOwnerMatches,
            (Some(false), _) => Symlinks::Refused,
            (None, _) if self.confines_links => Symlinks::WithinRoot,
            _ => Symlinks::Followed,
        }
    }
}

/// A type's own limits count where no other type would take what they refuse.
fn apply_provider_limits(profile: &mut Profile, providers: Providers) {
    let Profile { rules, storage, .. } = profile;
    if providers == Providers::MEMORY {
        rules.min_body_bytes = storage.memory_min_bytes.unwrap_or(rules.min_body_bytes);
        rules.max_body_bytes = storage.memory_max_bytes.or(rules.max_body_bytes);
    } else if providers == Providers::SOCACHE {
        rules.max_body_bytes = storage.socache_max_bytes.or(rules.max_body_bytes);
        rules.max_lifetime = storage.socache_max_time;
        rules.max_stale = storage.socache_grace.map_or(rules.max_stale, |grace| grace.min(rules.max_stale));
    }
}
