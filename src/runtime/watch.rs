//! A value that any thread can change, and that tasks on any worker can wait on.

use parking_lot::Mutex;

use super::Waiters;

#[derive(Default)]
pub struct Watch<T>(Mutex<(T, Waiters)>);

impl<T: Clone> Watch<T> {
    pub fn new(value: T) -> Self {
        Self(Mutex::new((value, Waiters::default())))
    }

    pub fn get(&self) -> T {
        self.0.lock().0.clone()
    }

    pub fn set(&self, value: T) {
        let (own, waiters) = &mut *self.0.lock();
        *own = value;
        waiters.wake_all();
    }

    /// Each wait that is dropped leaves a few bytes behind until the next change.
    pub async fn wait_until(&self, condition: impl Fn(&T) -> bool) -> T {
        loop {
            let parker = {
                let (value, waiters) = &mut *self.0.lock();
                if condition(value) {
                    return value.clone();
                }
                waiters.join()
            };
            parker.park().await;
        }
    }
}
