//! The tenants that the node has seen, and what each has used.

use crate::{Limits, Scheduler, Settings, TenantId, admission, cpu, fuel::Bucket, holdings::Holdings};
use std::{
    collections::HashMap,
    ops::{Index, IndexMut},
};

/// Totals, which only rise.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    pub calls: u64,
    pub failures: u64,
    pub compiles: u64,
    pub failed_compiles: u64,
    pub refusals: u64,
    /// The HTTP requests of its guests, and the bytes of their bodies both ways.
    pub fetches: u64,
    pub fetch_bytes: u64,
    pub fuel: u64,
    pub cpu_nanoseconds: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub counters: Counters,
    pub running: usize,
    pub waiting: usize,
    pub memory: usize,
    pub agents: usize,
}

pub(crate) struct Tenant<W> {
    /// What has been set for this tenant itself.
    pub settings: Option<Box<Settings>>,
    /// Its own limits, with the defaults for the others.
    pub limits: Limits,
    pub counters: Counters,
    pub agents: usize,
    pub fuel: Bucket,
    pub cpu: cpu::Share<W>,
    pub instances: admission::Share<W>,
    pub memory: Holdings,
}

impl<W> Tenant<W> {
    fn new(limits: Limits) -> Self {
        Self {
            settings: None,
            limits,
            counters: Counters::default(),
            agents: 0,
            fuel: Bucket::default(),
            cpu: cpu::Share::new(),
            instances: admission::Share::new(),
            memory: Holdings::default(),
        }
    }

    pub fn weight(&self) -> u64 {
        self.limits.weight.unwrap_or(1)
    }

    fn usage(&self) -> Usage {
        Usage {
            counters: self.counters,
            running: self.instances.running,
            waiting: self.instances.waiting(),
            memory: self.memory.total(),
            agents: self.agents,
        }
    }

    fn is_idle(&self) -> bool {
        self.cpu.is_idle() && self.usage() == Usage { counters: self.counters, ..Usage::default() }
    }
}

pub(crate) struct Tenants<W> {
    ids: HashMap<Box<str>, TenantId>,
    slots: Vec<Tenant<W>>,
    free: Vec<TenantId>,
}

impl<W> Tenants<W> {
    pub fn new() -> Self {
        Self { ids: HashMap::new(), slots: vec![Tenant::new(Limits::default())], free: Vec::new() }
    }

    pub fn find(&self, name: &str) -> Option<TenantId> {
        self.ids.get(name).copied()
    }

    pub fn named(&self) -> impl Iterator<Item = (&str, TenantId)> {
        self.ids.iter().map(|(name, &id)| (&**name, id))
    }

    fn add(&mut self, name: &str, limits: Limits) -> TenantId {
        let id = self.free.pop().unwrap_or(TenantId(self.slots.len()));
        match self.slots.get_mut(id.0) {
            Some(slot) => *slot = Tenant::new(limits),
            None => self.slots.push(Tenant::new(limits)),
        }
        self.ids.insert(name.into(), id);
        id
    }

    /// Clears a tenant's totals, and frees its slot unless it holds something.
    pub fn forget(&mut self, name: &str, id: TenantId) {
        self[id].counters = Counters::default();
        if self[id].is_idle() {
            self.ids.remove(name);
            self.free.push(id);
        }
    }
}

impl<W> Index<TenantId> for Tenants<W> {
    type Output = Tenant<W>;

    fn index(&self, id: TenantId) -> &Tenant<W> {
        &self.slots[id.0]
    }
}

impl<W> IndexMut<TenantId> for Tenants<W> {
    fn index_mut(&mut self, id: TenantId) -> &mut Tenant<W> {
        &mut self.slots[id.0]
    }
}

impl<W> Scheduler<W> {
    /// Returns the id of a tenant, and adds the tenant if it is new.
    pub fn tenant(&mut self, name: Option<&str>) -> TenantId {
        let Some(name) = name else { return TenantId::NONE };
        self.tenants.find(name).unwrap_or_else(|| self.tenants.add(name, self.defaults))
    }

    pub fn counters(&mut self, id: TenantId) -> &mut Counters {
        &mut self.tenants[id].counters
    }

    pub fn usage(&self, name: Option<&str>) -> Usage {
        let id = name.map_or(Some(TenantId::NONE), |name| self.tenants.find(name));
        id.map(|id| self.tenants[id].usage()).unwrap_or_default()
    }

    /// Returns the names of the tenants that have settings or have used anything, in no order.
    pub fn tenant_names(&self) -> Vec<String> {
        self.tenants.named().map(|(name, _)| name.into()).collect()
    }

    /// Counts a new agent. With `enforce`, a tenant that has its `max_agents` is refused, and that limit is returned.
    pub fn add_agent(&mut self, id: TenantId, enforce: bool) -> Result<(), u64> {
        let tenant = &mut self.tenants[id];
        match tenant.limits.max_agents {
            Some(limit) if enforce && tenant.agents as u64 >= limit => Err(limit),
            _ => {
                tenant.agents += 1;
                Ok(())
            }
        }
    }

    pub fn remove_agent(&mut self, id: TenantId) {
        let agents = &mut self.tenants[id].agents;
        *agents = agents.saturating_sub(1);
    }
}
