//! The engine imports three functions from `caxton`:
//!
//! - `input(slot, ptr, capacity) -> length` copies a [`slot`] if it fits.
//! - `output(channel, ptr, length) -> more` writes to a [`channel`], and
//!   returns 0 once the host wants no more on it.
//! - `wait(milliseconds)` suspends until an answer arrives or the time has
//!   passed. A negative time waits for an answer alone.

/// The shadow stack fills the bottom of linear memory, so that it overflows
/// into a trap and not into data. It holds about as many calls as Node's. Its
/// top lies just above a 2 MiB line, so that an ordinary call touches one page table.
pub const STACK_BYTES: usize = (4 << 20) + (128 << 10);

/// The most that one read of [`slot::RANDOM`] gives.
pub const MAX_RANDOM: usize = 65_536;

/// The most bytes in a request on [`channel::INTL`].
pub const MAX_INTL_REQUEST: usize = 1 << 20;

/// The custom section that holds the JavaScript which the engine loads on demand. It is no part of the engine's memory,
/// so it costs a guest nothing until it is used.
pub const LIBRARY_SECTION: &str = "caxton_library";

pub mod slot {
    /// The source, the input or the message.
    pub const INPUT: u32 = 0;
    pub const STATE: u32 = 1;
    /// A map with `env`, an agent's `name`, and a turn's `attempt` from the second on.
    pub const CONTEXT: u32 = 2;
    /// The next answer to a request, `[id, ok, value]`; empty when there is none.
    pub const ANSWER: u32 = 3;
    /// Fills the buffer.
    pub const RANDOM: u32 = 4;
    /// Nanoseconds as a little-endian `u64`.
    pub const WALL_CLOCK: u32 = 5;
    pub const STEADY_CLOCK: u32 = 6;
    /// The answer to the last request on [`super::channel::INTL`].
    pub const INTL: u32 = 7;
    /// Has one byte if the call may fetch, and is empty otherwise.
    pub const FETCH_GRANT: u32 = 8;
    /// This slot plus an offset fills the buffer from that offset of the engine's [`super::LIBRARY_SECTION`].
    pub const LIBRARY: u32 = 1 << 31;
}

pub mod channel {
    /// Appended to. A default export's value, or a script's standard output.
    pub const RESULT: u32 = 0;
    pub const STATE: u32 = 1;
    /// `[operation, arguments…]`, applied when the turn commits.
    pub const EFFECT: u32 = 2;
    /// `[id, operation, arguments…]`, served at once.
    pub const REQUEST: u32 = 3;
    /// `[kind, message, stack, retry]`. Ends the call.
    pub const FAULT: u32 = 4;
    /// Ends the call as out of memory.
    pub const OUT_OF_MEMORY: u32 = 5;
    /// Ends the call as having written too much.
    pub const TOO_LARGE: u32 = 6;
    /// A request for `caxton_intl`, which is answered at once and costs fuel.
    pub const INTL: u32 = 7;
    /// Four channels: debug, info, warning and error.
    pub const LOG: u32 = 8;
}

/// The first argument of `caxton_call`.
pub mod mode {
    /// Loads the source in [`super::slot::INPUT`], and gives its exports' names.
    pub const LOAD: u32 = 0;
    pub const VALUE: u32 = 1;
    pub const RAW: u32 = 2;
    pub const SCRIPT: u32 = 3;
    pub const TURN: u32 = 4;
    /// A turn whose memory is the next turn's start.
    pub const KEPT_TURN: u32 = 5;
}

/// A module that exports none of these is a script.
pub const ENTRY_POINTS: [&str; 13] = [
    "default",
    "init",
    "onMessage",
    "handle_message",
    "onTimer",
    "behaviours",
    "capabilities",
    "migrate",
    "shutdown",
    "beforeMove",
    "afterMove",
    "beforeClone",
    "afterClone",
];

/// A message enters a turn as the list of these, in this order.
pub const MESSAGE_FIELDS: [&str; 16] = [
    "id",
    "performative",
    "sender",
    "receiver",
    "content",
    "conversation_id",
    "reply_with",
    "in_reply_to",
    "reply_to",
    "reply_by",
    "protocol",
    "ontology",
    "language",
    "encoding",
    "timestamp",
    "params",
];
