//! The memory that one tenant holds.

/// Memory that is held between calls.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resting {
    Globals,
    Mail,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Holdings {
    pub instances: usize,
    globals: usize,
    pub mail: usize,
}

impl Holdings {
    pub fn total(&self) -> usize {
        self.instances + self.resting()
    }

    pub fn resting(&self) -> usize {
        self.globals + self.mail
    }

    pub fn part(&mut self, kind: Resting) -> &mut usize {
        if kind == Resting::Mail { &mut self.mail } else { &mut self.globals }
    }
}
