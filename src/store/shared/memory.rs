//! `shmcb`: values in this process. The oldest make way.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use ahash::HashMap;
use parking_lot::Mutex;

use crate::runtime::Tick;

const OVERHEAD_BYTES: usize = 128;

#[derive(Debug)]
pub struct Memory {
    limit_bytes: usize,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    values: HashMap<Arc<[u8]>, (Tick, Vec<u8>)>,
    /// Each write with its size, which counts until it leaves this queue.
    writes: VecDeque<(Arc<[u8]>, usize)>,
    bytes: usize,
}

impl Memory {
    pub fn new(limit_bytes: usize) -> Self {
        Self { limit_bytes, state: Mutex::default() }
    }

    pub fn get(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.state
            .lock()
            .values
            .get(key)
            .filter(|(until, _)| Tick::now() < *until)
            .map(|(_, value)| value.clone())
    }

    pub fn take(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.state.lock().values.remove(key).filter(|(until, _)| Tick::now() < *until).map(|(_, value)| value)
    }

    pub fn put(&self, key: &[u8], value: &[u8], lifetime: Duration) {
        let (State { values, writes, bytes }, key) = (&mut *self.state.lock(), Arc::<[u8]>::from(key));
        let size = key.len() + value.len() + OVERHEAD_BYTES;
        values.remove(&key);
        values.insert(Arc::clone(&key), (Tick::after(lifetime), value.into()));
        writes.push_back((key, size));
        *bytes += size;
        while let Some((oldest, size)) = writes.pop_front_if(|_| *bytes > self.limit_bytes) {
            *bytes -= size;
            // Unless it has been written again since.
            if values.get_key_value(&oldest).is_some_and(|(own, _)| Arc::ptr_eq(own, &oldest)) {
                values.remove(&oldest);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_write_makes_way() {
        let memory = Memory::new(3 * (OVERHEAD_BYTES + 2));
        [b"a", b"b", b"a", b"c", b"d"].iter().for_each(|key| memory.put(*key, *key, Duration::from_secs(60)));
        assert_eq!([b"a", b"b", b"c", b"d"].map(|key| memory.get(key).is_some()), [true, false, true, true]);
        assert_eq!((memory.take(b"c"), memory.get(b"c")), (Some(b"c".into()), None));
    }
}
