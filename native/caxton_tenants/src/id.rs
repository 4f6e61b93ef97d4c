//! What the scheduler calls a tenant.

/// It stays valid for as long as its tenant holds or awaits anything.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct TenantId(pub(crate) usize);

impl TenantId {
    /// Stands for all the work that has no tenant. It has a share, and never a quota.
    pub const NONE: Self = Self(0);
}
