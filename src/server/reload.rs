//! Reading the configuration again.

use std::sync::Arc;

use super::plan::Plan;
use super::{Server, listen};
use crate::config::{Config, Flags};
use crate::front::tls::Terminator;
use crate::serve::{Resources, Shared};
use crate::telemetry::counters::{self, Event};
use crate::telemetry::log;

impl Server {
    /// If anything is wrong, nothing changes.
    pub(super) fn reload(&mut self, flags: &Flags) {
        match self.try_reload(flags) {
            Ok(()) => {
                counters::count(Event::Reload, 1);
                tracing::info!("the configuration is reloaded");
            }
            Err(causes) => {
                causes.iter().for_each(|cause| tracing::error!("{cause}"));
                counters::count(Event::ReloadFailure, 1);
                tracing::error!("the reload has failed, and the old configuration stays in force");
            }
        }
    }

    fn try_reload(&mut self, flags: &Flags) -> Result<(), Vec<String>> {
        let mut config = Config::load(flags)
            .map_err(|findings| findings.errors.iter().map(ToString::to_string).collect::<Vec<_>>())?;
        let old = self.plan.get();
        let ignored = keep_fixed(&mut config, &old.shared.config);
        let ports =
            listen::open_all(&config, self.workers, &old.ports).map_err(|error| vec![error.to_string()])?;
        let resources = Resources::open(&config).map_err(|cause| vec![cause])?;
        let shared = Shared::new(config.into(), resources, old.shared.store)
            .map_err(|error| vec![error.to_string()])?;
        let terminator = Terminator::new(&shared.config, Some(&old.terminator))
            .map_err(|error| vec![error.to_string()])?;
        log::redirect(shared.config.error_log.as_ref(), shared.config.log_level)
            .map_err(|cause| vec![cause])?;

        let new_notices =
            shared.config.notices.iter().filter(|notice| !old.shared.config.notices.contains(notice));
        new_notices.for_each(|notice| tracing::info!("{notice}"));
        shared.config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        if !ignored.is_empty() {
            tracing::warn!("a change of {} needs a restart, or SIGUSR2", ignored.join(", "));
        }
        let closing: Vec<_> = old
            .ports
            .iter()
            .filter(|port| !ports.iter().any(|kept| Arc::ptr_eq(kept, port)))
            .cloned()
            .collect();
        self.publish(Plan { shared, terminator, ports, ..old }).map_err(|error| vec![error.to_string()])?;
        closing.iter().for_each(|port| port.close(false));
        Ok(())
    }
}

/// Puts back the settings that a running process cannot change, and returns those that differed.
fn keep_fixed(new: &mut Config, old: &Config) -> Vec<&'static str> {
    let mut differing = Vec::new();
    macro_rules! keep {
        ($($field:ident $flag:literal)*) => {$(
            if new.$field != old.$field {
                differing.push($flag);
                new.$field.clone_from(&old.$field);
            }
        )*};
    }
    // The port stays where it is, so it must stay as well guarded.
    if new.admin != old.admin {
        new.admin_token.clone_from(&old.admin_token);
    }
    keep! {
        workers "--workers" io "--io" admin "--admin" user "--user" group "--group" pid_file "--pid-file"
        memory_bytes "--memory" max_objects "--max-objects" max_variants "--max-variants"
        shared_cache "--shared-cache" shared_timeout "--shared-cache-timeout" shared_idle_limit "--shared-cache-idle"
        cache_directory "--cache-dir" disk_bytes "--disk-size" directory_levels "--dir-levels" directory_length "--dir-length"
    }
    differing
}
