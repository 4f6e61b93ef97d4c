//! The limits that the host enforces on one call.

#[derive(Clone, Copy, Debug)]
pub struct Caps {
    pub fuel: u64,
    pub max_memory: usize,
    pub max_output: usize,
}

impl Caps {
    pub const UNLIMITED: Self = Self { fuel: u64::MAX, max_memory: usize::MAX, max_output: usize::MAX };
}
