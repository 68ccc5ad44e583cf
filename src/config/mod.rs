//! The settings table, and the immutable [`Config`] that it yields.

#[cfg(test)]
mod reference;
mod setting;
mod table;
pub mod values;

use std::net::SocketAddr;
use std::time::Duration;

use ipnet::IpNet;

use crate::http::uri::OwnedSite;
use crate::policy::Rules;
use crate::runtime::IoChoice;

pub use setting::Setting;
pub use table::GROUPS;

#[derive(Clone, Debug, Default)]
pub struct Config {
    pub listen: Vec<SocketAddr>,
    pub workers: Option<usize>,
    pub io: IoChoice,
    pub server_name: Option<String>,
    pub trusted_proxies: Vec<IpNet>,

    pub origin: Option<OwnedSite>,
    pub preserve_host: bool,

    pub header_timeout: Duration,
    pub keep_alive_timeout: Duration,
    pub client_timeout: Duration,
    pub origin_timeout: Duration,
    pub tunnel_timeout: Duration,
    pub drain_timeout: Duration,

    pub memory_bytes: u64,
    pub max_objects: Option<u64>,
    pub max_variants: usize,
    pub lock: bool,
    pub lock_max_age: Duration,

    pub cache_directory: Option<std::path::PathBuf>,
    pub disk_bytes: u64,
    pub directory_levels: u8,
    pub directory_length: u8,

    pub x_cache: bool,
    pub x_cache_detail: bool,
    pub rules: Rules,
}

#[derive(Debug, thiserror::Error)]
#[error("invalid value {value:?} for --{flag}: {cause}")]
pub struct SettingError {
    flag: &'static str,
    value: String,
    cause: String,
}

impl Config {
    /// Applies the values that `given` returns for each setting, or its default if there are none.
    pub fn build(given: impl Fn(&Setting) -> Vec<String>) -> Result<Self, SettingError> {
        let mut config = Self::default();
        for setting in GROUPS.iter().flat_map(|group| group.settings) {
            let mut values = given(setting);
            if values.is_empty() {
                values.extend(setting.default.map(str::to_owned));
            }
            for value in values {
                if let Err(cause) = setting.apply(&mut config, &value) {
                    return Err(SettingError { flag: setting.flag, value, cause });
                }
            }
        }
        let (levels, length) = (config.directory_levels, config.directory_length);
        if u16::from(levels) * u16::from(length) > 20 {
            let cause =
                format!("{levels} levels of {length} letters are more than the 20 that a name can spare");
            return Err(SettingError { flag: "dir-levels", value: levels.to_string(), cause });
        }
        Ok(config)
    }

    pub fn with_defaults() -> Self {
        Self::build(|_| Vec::new()).expect("the table's defaults are valid")
    }
}
