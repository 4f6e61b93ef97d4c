//! Weights, quotas and reserved prefixes.

use crate::{Scheduler, TenantId};
use std::{ops::Bound, time::Instant};

/// In a tenant's own settings, `None` stands for the default. In the limits that apply, it means that there is none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Limits {
    pub weight: Option<u64>,
    pub max_concurrency: Option<u64>,
    pub fuel_rate: Option<u64>,
    pub max_memory: Option<u64>,
    pub max_agents: Option<u64>,
    /// This one and the next are only kept here, and are enforced in Elixir.
    pub max_store_bytes: Option<u64>,
    pub max_tool_calls: Option<u64>,
}

impl Limits {
    /// The value that lifts a default for one tenant.
    pub const UNLIMITED: u64 = u64::MAX;

    fn or(self, defaults: Self) -> Self {
        let pick = |own: Option<u64>, default| own.or(default).filter(|&limit| limit != Self::UNLIMITED);
        Self {
            weight: pick(self.weight, defaults.weight),
            max_concurrency: pick(self.max_concurrency, defaults.max_concurrency),
            fuel_rate: pick(self.fuel_rate, defaults.fuel_rate),
            max_memory: pick(self.max_memory, defaults.max_memory),
            max_agents: pick(self.max_agents, defaults.max_agents),
            max_store_bytes: pick(self.max_store_bytes, defaults.max_store_bytes),
            max_tool_calls: pick(self.max_tool_calls, defaults.max_tool_calls),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Settings {
    pub limits: Limits,
    pub prefix: Option<String>,
}

impl<W> Scheduler<W> {
    /// Replaces a tenant's settings. If its prefix overlaps another tenant's, that prefix is the error.
    pub fn put(&mut self, name: &str, settings: Settings, now: Instant) -> Result<(), String> {
        if let Some(taken) = settings.prefix.as_ref().and_then(|prefix| self.overlap(prefix, self.tenants.find(name))) {
            return Err(taken.into());
        }
        let id = self.tenant(Some(name));
        self.replace_settings(id, Some(settings));
        self.dispatch_instances(now);
        Ok(())
    }

    /// Replaces the limits of every tenant that has not set them itself.
    pub fn put_defaults(&mut self, limits: Limits, now: Instant) {
        self.defaults = limits.or(Limits::default());
        for id in Vec::from_iter(self.tenants.named().map(|(_, id)| id)) {
            self.apply_limits(id);
        }
        self.dispatch_instances(now);
    }

    /// Forgets a tenant's settings and totals.
    pub fn delete(&mut self, name: &str, now: Instant) {
        let Some(id) = self.tenants.find(name) else { return };
        self.replace_settings(id, None);
        self.tenants.forget(name, id);
        self.dispatch_instances(now);
    }

    /// Returns what has been set for the tenant itself.
    pub fn settings(&self, name: &str) -> Settings {
        self.tenants.find(name).and_then(|id| self.tenants[id].settings.as_deref().cloned()).unwrap_or_default()
    }

    pub fn defaults(&self) -> Limits {
        self.defaults
    }

    /// Returns the limits that apply to a tenant.
    pub fn limits(&self, name: Option<&str>) -> Limits {
        let Some(name) = name else { return Limits::default() };
        self.tenants.find(name).map_or(self.defaults, |id| self.tenants[id].limits)
    }

    /// Whether a tenant may give an agent this name, which it may unless the name has another tenant's prefix.
    pub fn may_use_name(&self, tenant: Option<&str>, name: &str) -> bool {
        self.prefix_of(name).is_none_or(|(_, owner)| tenant.and_then(|tenant| self.tenants.find(tenant)) == Some(owner))
    }

    /// No prefix begins with another, so only the last one that sorts before a name can be its prefix.
    fn prefix_of(&self, name: &str) -> Option<(&str, TenantId)> {
        let (prefix, &owner) = self.prefixes.range::<str, _>((Bound::Unbounded, Bound::Included(name))).next_back()?;
        name.starts_with(prefix.as_str()).then_some((prefix, owner))
    }

    fn overlap(&self, prefix: &str, own: Option<TenantId>) -> Option<&str> {
        let later = self.prefixes.range::<str, _>((Bound::Included(prefix), Bound::Unbounded));
        let longer = later.map(|(other, &id)| (other.as_str(), id)).take_while(|(other, _)| other.starts_with(prefix));
        self.prefix_of(prefix).into_iter().chain(longer).find(|&(_, owner)| Some(owner) != own).map(|(other, _)| other)
    }

    fn replace_settings(&mut self, id: TenantId, settings: Option<Settings>) {
        if let Some(old) = self.tenants[id].settings.take().and_then(|old| old.prefix) {
            self.prefixes.remove(&old);
        }
        if let Some(new) = settings.as_ref().and_then(|new| new.prefix.clone()) {
            self.prefixes.insert(new, id);
        }
        self.tenants[id].settings = settings.map(Box::new);
        self.apply_limits(id);
    }

    fn apply_limits(&mut self, id: TenantId) {
        let own = self.tenants[id].settings.as_ref().map(|settings| settings.limits).unwrap_or_default();
        let limits = own.or(self.defaults);
        self.update_memory(id, |tenant| tenant.limits = limits);
        if limits.fuel_rate.is_none() {
            self.tenants[id].fuel = Default::default();
        }
        self.requeue(id);
    }
}
