//! Giving up root.

use nix::unistd::{Gid, Group, Uid, User, setgid, setgroups, setuid};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    user: Uid,
    group: Gid,
}

impl Identity {
    pub fn of(user: u32, group: u32) -> Self {
        Self { user: user.into(), group: group.into() }
    }

    /// Each is a name or `#number`. Without a group, the user's own.
    pub fn named(user: &str, group: Option<&str>) -> Result<Self, String> {
        let number = |name: &str| name.strip_prefix('#')?.parse::<u32>().ok();
        let account =
            number(user).map_or_else(|| User::from_name(user), |id| User::from_uid(id.into())).ok().flatten();
        let id = account.as_ref().map(|account| account.uid).or(number(user).map(Uid::from));
        let id = id.ok_or_else(|| format!("there is no user {user:?}"))?;
        let group = match group {
            Some(name) => (number(name).map(Gid::from))
                .or_else(|| Some(Group::from_name(name).ok()??.gid))
                .ok_or_else(|| format!("there is no group {name:?}"))?,
            None => account.map_or(id.as_raw().into(), |account| account.gid),
        };
        Ok(Self { user: id, group })
    }

    pub fn user(self) -> u32 {
        self.user.as_raw()
    }

    /// Gives a file that root has just made to this user.
    pub fn take_over(self, path: &std::path::Path) -> std::io::Result<()> {
        if Uid::effective().is_root() {
            std::os::unix::fs::lchown(path, Some(self.user.as_raw()), Some(self.group.as_raw()))?;
        }
        Ok(())
    }

    /// Applies to every thread of the process.
    pub fn assume_if_root(self) -> std::io::Result<()> {
        if Uid::effective().is_root() && self != Self::of(0, 0) {
            setgroups(&[self.group])?;
            setgid(self.group)?;
            setuid(self.user)?;
        }
        Ok(())
    }
}
