//! Which parts of a document its `#if` elements show.

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Branch {
    If(Vec<u8>),
    ElseIf(Vec<u8>),
    Else,
    End,
}

/// Counts are enough, however deep they nest: within a hidden part, nothing is judged.
#[derive(Default)]
pub struct Branches {
    /// The `#if` elements that are open.
    depth: usize,
    /// The depth of the one that hides this part.
    hidden_at: Option<usize>,
    /// None of that one's branches has held so far.
    is_seeking: bool,
}

impl Branches {
    pub fn hide(&self) -> bool {
        self.hidden_at.is_some()
    }

    /// After a condition that `judge` fails on, no branch of its `#if` is shown.
    pub fn follow(
        &mut self,
        branch: &Branch,
        judge: impl FnOnce(&[u8]) -> Result<bool, String>,
    ) -> Result<(), String> {
        let is_innermost = self.hidden_at == Some(self.depth);
        let outcome = match branch {
            Branch::If(condition) => {
                self.depth += 1;
                if self.hide() {
                    return Ok(());
                }
                judge(condition)
            }
            _ if self.depth == 0 => return Err("an elif, an else or an endif lacks its if".into()),
            Branch::End => {
                self.hidden_at.take_if(|_| is_innermost);
                self.depth -= 1;
                return Ok(());
            }
            _ if !self.hide() => {
                (self.hidden_at, self.is_seeking) = (Some(self.depth), false);
                return Ok(());
            }
            _ if !(is_innermost && self.is_seeking) => return Ok(()),
            Branch::ElseIf(condition) => judge(condition),
            Branch::Else => Ok(true),
        };
        self.hidden_at = (outcome != Ok(true)).then_some(self.depth);
        self.is_seeking = outcome == Ok(false);
        outcome.map(drop)
    }
}
