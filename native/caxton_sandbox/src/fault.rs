//! The ways in which a call can fail.

use caxton_wire::{Item, Reader};
use std::{fmt, io};
use wasmtime::{PoolConcurrencyLimitError, Trap};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Syntax,
    FuelExhausted,
    Oom,
    StackOverflow,
    JsError,
    Trap,
    InvalidInput,
    InvalidOutput,
    InputTooLarge,
    OutputTooLarge,
    /// The host lacked a resource. A durable turn is retried without end on this kind, so no guest may cause it.
    Overloaded,
    /// The call's [`crate::Budget`] has refused it more memory.
    Refused,
}

/// Why a call failed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fault {
    pub kind: Kind,
    pub message: String,
    /// Empty unless JavaScript gave one.
    pub stack: String,
    /// False if the guest has said that the call must not be tried again.
    pub retry: bool,
}

impl Fault {
    pub fn new(kind: Kind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into(), stack: String::new(), retry: true }
    }

    pub fn too_large(kind: Kind, what: &str, limit: usize) -> Self {
        let option = if kind == Kind::InputTooLarge { "max_input" } else { "max_output" };
        Self::new(kind, format!("{what} is larger than {option}, {limit} bytes"))
    }

    pub(crate) fn oom(max_memory: usize) -> Self {
        Self::new(Kind::Oom, format!("the guest needs more than max_memory, {max_memory} bytes"))
    }

    pub(crate) fn pool_is_full() -> Self {
        Self::new(Kind::Overloaded, "every instance in the node's pool is in use; see :pool_size")
    }

    pub(crate) fn stack_overflow() -> Self {
        Self::new(Kind::StackOverflow, "the guest's calls nest too deeply")
    }

    /// Reads the fault that the engine wrote to its fault channel.
    pub(crate) fn reported(bytes: &[u8]) -> Self {
        let mut reader = Reader::new(bytes);
        let items = [(); 4].map(|()| reader.item());
        let [Ok(Item::List), Ok(Item::Text(kind)), Ok(Item::Text(message)), Ok(Item::Text(stack))] = items else {
            return Self::new(Kind::Trap, "the engine failed, and its report is unreadable");
        };
        let kind = match kind {
            "syntax" => Kind::Syntax,
            "js_error" => Kind::JsError,
            "invalid_output" => Kind::InvalidOutput,
            "oom" => Kind::Oom,
            _ => Kind::Trap,
        };
        Self { kind, message: message.into(), stack: stack.into(), retry: reader.item() != Ok(Item::Bool(false)) }
    }

    /// The fault for an error in loading machine code or making its image. Only a failed system call is an overload.
    pub(crate) fn from_compile_error(error: wasmtime::Error) -> Self {
        match error.downcast() {
            Ok(fault) => fault,
            Err(error) if is_system_error(&error) => {
                Self::new(Kind::Overloaded, format!("the host could not load the WebAssembly: {error:#}"))
            }
            Err(error) => refusal(&error),
        }
    }

    pub(crate) fn from_error(error: &wasmtime::Error, fuel: u64) -> Self {
        if let Some(fault) = error.downcast_ref::<Self>() {
            return fault.clone();
        }
        match error.downcast_ref::<Trap>() {
            Some(Trap::OutOfFuel) => {
                Self::new(Kind::FuelExhausted, format!("the guest used up its fuel, {fuel} units"))
            }
            Some(Trap::StackOverflow) => Self::stack_overflow(),
            Some(trap) => Self::new(Kind::Trap, trap.to_string()),
            None if error.is::<PoolConcurrencyLimitError>() => Self::pool_is_full(),
            None if is_system_error(error) => {
                Self::new(Kind::Overloaded, format!("the host could not make an instance: {error:#}"))
            }
            None => Self::new(Kind::Trap, format!("{error:#}").chars().take(600).collect::<String>()),
        }
    }
}

/// Whether a system call such as `mmap` failed. This goes by the error's type, because its text can quote the guest.
fn is_system_error(error: &wasmtime::Error) -> bool {
    error.is::<rustix::io::Errno>() || error.is::<io::Error>() || error.root_cause().is::<io::Error>()
}

/// The fault for WebAssembly that cannot be loaded. Elixir reports it as a `Caxton.CompileError`.
pub fn refusal(error: &wasmtime::Error) -> Fault {
    let why: String = format!("{error:#}").split_whitespace().collect::<Vec<_>>().join(" ").chars().take(600).collect();
    Fault::new(Kind::Syntax, format!("the WebAssembly cannot be loaded: {why}"))
}

impl fmt::Display for Fault {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.message)
    }
}

impl std::error::Error for Fault {}

impl From<caxton_wire::Malformed> for Fault {
    fn from(_: caxton_wire::Malformed) -> Self {
        Self::new(Kind::InvalidOutput, "the engine wrote a malformed value")
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use wasmtime::{Error, format_err};

    #[derive(Debug)]
    struct Wrapper(io::Error);

    impl fmt::Display for Wrapper {
        fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
            formatter.write_str("a library failed")
        }
    }

    impl std::error::Error for Wrapper {
        fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
            Some(&self.0)
        }
    }

    #[test]
    fn a_failed_system_call_is_an_overload() {
        let system = || io::Error::from_raw_os_error(libc::EMFILE);
        for error in [Error::from(rustix::io::Errno::NOMEM), system().into(), Wrapper(system()).into()] {
            assert_eq!(Fault::from_error(&error.context("making a memory"), 0).kind, Kind::Overloaded);
        }
    }

    #[test]
    fn text_that_reads_like_a_failed_system_call_is_no_overload() {
        let error = format_err!("Cannot allocate memory (os error 12)");
        assert_eq!(Fault::from_error(&error, 0).kind, Kind::Trap);
        assert_eq!(Fault::from_compile_error(error).kind, Kind::Syntax);
    }
}
