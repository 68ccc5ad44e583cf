//! What filters have made of a stored body. Each form is made by one request, hangs on its entry, and
//! goes when that does. None reaches the disk.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;

use super::blocks::{self, BLOCK_BYTES};
use super::budget::Charge;
use super::{Blocks, Entry, Store};
use crate::http::Coding;
use crate::runtime::transit::{self, Reservation};
use crate::runtime::{Flights, Lead, Tick};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Form {
    Coded(Coding),
    /// With its includes in place.
    Expanded,
}

pub enum Derived {
    Coded(Arc<Blocks>),
    /// With the number of the configuration whose access rules its parts have passed.
    Expanded(Arc<Entry>, u64),
    /// The body is best sent as it is.
    Needless,
    /// It has to be made for each client.
    Unshared,
}

pub struct DerivedBodies {
    made: [OnceLock<Derived>; 4],
    being_made: Flights<Form, ()>,
    _charge: Charge,
}

impl DerivedBodies {
    fn slot(&self, form: Form) -> &OnceLock<Derived> {
        &self.made[if let Form::Coded(coding) = form { coding as usize } else { Coding::ALL.len() }]
    }

    pub fn get(&self, form: Form) -> Option<&Derived> {
        self.slot(form).get()
    }

    /// The duty to make it, unless it is made or being made.
    pub fn claim(self: &Arc<Self>, form: Form) -> Option<Duty> {
        let lead = self.being_made.lead(form).filter(|_| self.get(form).is_none())?;
        Some(Duty { bodies: Arc::clone(self), form, _lead: lead })
    }

    pub async fn wait(&self, form: Form, deadline: Tick) -> Option<&Derived> {
        if let Some(flight) = self.being_made.find(&form) {
            flight.wait(deadline).await;
        }
        self.get(form)
    }

    /// Includes are fetched again when their page is, even if that has not changed.
    pub(super) fn outlast_validation(&self) -> bool {
        self.being_made.find(&Form::Expanded).is_none() && self.get(Form::Expanded).is_none()
    }
}

/// Dropping it lets another request try.
pub struct Duty {
    bodies: Arc<DerivedBodies>,
    form: Form,
    _lead: Lead<Form, ()>,
}

impl Duty {
    pub fn fulfil(self, derived: Derived) {
        let _ = self.bodies.slot(self.form).set(derived);
    }
}

/// Collects a body of unknown length in the cache's memory.
pub struct Gathering {
    store: &'static Store,
    limit_bytes: u64,
    full: Vec<Bytes>,
    rest: Vec<u8>,
}

impl Gathering {
    pub fn length(&self) -> u64 {
        (self.full.len() * BLOCK_BYTES + self.rest.len()) as u64
    }

    /// `None` if it does not fit.
    pub fn push(&mut self, mut data: &[u8]) -> Option<()> {
        (self.length() + data.len() as u64 <= self.limit_bytes).then_some(())?;
        while let Some(part) = data.split_off(..BLOCK_BYTES - self.rest.len()) {
            self.rest.extend_from_slice(part);
            self.seal()?;
        }
        self.rest.extend_from_slice(data);
        Some(())
    }

    fn seal(&mut self) -> Option<()> {
        let charge = self.store.make_room(self.rest.len() as u64, 0)?;
        self.full.push(blocks::seal(std::mem::take(&mut self.rest), charge));
        Some(())
    }

    pub fn finish(mut self) -> Option<Arc<Blocks>> {
        if !self.rest.is_empty() {
            self.seal()?;
        }
        Some(Blocks::new(self.full.into()).into())
    }
}

/// Memory for a filter's own use, for as long as this is held.
pub struct Workspace {
    store: &'static Store,
    memory: Charge,
    allowance: Charge,
    /// What the cache had no room for.
    overflow: Reservation,
}

impl Workspace {
    /// For what a response cannot do without. Downloads may have taken all that arriving bodies are allowed.
    pub async fn grow_or_wait(&mut self, bytes: u64) -> bool {
        if self.grow_to(bytes) {
            self.overflow = Reservation::default();
            return true;
        }
        transit::room().await;
        self.overflow = Reservation::of(bytes.saturating_sub(self.memory.amount()) as usize);
        transit::has_room()
    }

    /// Beyond a block it counts as a body that is arriving, so slow clients cannot take all of the memory.
    pub fn grow_to(&mut self, bytes: u64) -> bool {
        let missing = bytes.saturating_sub(self.memory.amount());
        self.allowance.grow_to(bytes.saturating_sub(BLOCK_BYTES as u64))
            && self.store.make_room(missing, 0).map(|more| self.memory.absorb(more)).is_some()
    }
}

impl Store {
    pub fn derived_bodies_of<'a>(&'static self, entry: &'a Entry) -> &'a Arc<DerivedBodies> {
        // Outside the cell's own lock, as it may evict.
        entry.derived_bodies().get().unwrap_or_else(|| {
            let charge = self
                .make_room_regardless((size_of::<DerivedBodies>() + super::entry::EXTRAS_BYTES) as u64, 0);
            entry.derived_bodies().get_or_init(|| {
                DerivedBodies { made: Default::default(), being_made: Flights::default(), _charge: charge }
                    .into()
            })
        })
    }

    pub fn gather(&'static self, limit_bytes: u64) -> Gathering {
        let limit_bytes = limit_bytes.min(self.largest_in_memory);
        Gathering { store: self, limit_bytes, full: Vec::new(), rest: Vec::new() }
    }

    pub fn workspace(&'static self) -> Workspace {
        Workspace {
            store: self,
            memory: self.memory.charge_regardless(0),
            allowance: self.filling.charge_regardless(0),
            overflow: Reservation::default(),
        }
    }

    /// Counts the head of an entry that is in no index.
    pub fn account_for(&'static self, entry: Entry) -> Arc<Entry> {
        self.pay_for(entry, 0, false).into()
    }
}
