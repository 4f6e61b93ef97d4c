//! Agents for Caxton: implement [`Agent`], and name the type in [`export!`].

mod context;
mod data;
#[doc(hidden)]
pub mod host;
pub mod testing;

pub use context::{Context, HostError, NoRetry};
pub use data::Json;
pub use serde_json::{Value, json};

use serde::Deserialize;

/// An error fails the turn: nothing of it commits, and the sender gets a `failure`.
pub type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub struct Message {
    pub id: String,
    pub performative: String,
    pub sender: String,
    pub receiver: String,
    pub content: Json,
    pub conversation_id: Option<String>,
    pub reply_with: Option<String>,
    pub in_reply_to: Option<String>,
    pub reply_to: Value,
    pub reply_by: Option<String>,
    pub protocol: Option<String>,
    pub ontology: Option<String>,
    pub language: Option<String>,
    pub encoding: Option<String>,
    pub timestamp: String,
    pub params: serde_json::Map<String, Value>,
}

/// Every turn has a fresh instance, so what must last belongs in [`Context::set_state`].
#[allow(unused_variables)]
pub trait Agent {
    /// What this returns is the reply, if the message expects one.
    fn on_message(message: Message, ctx: &mut Context) -> Result<Option<Json>>;

    fn init(ctx: &mut Context) -> Result {
        Ok(())
    }

    fn on_timer(name: &str, ctx: &mut Context) -> Result {
        Ok(())
    }

    /// Runs when this code replaces other code, and finds that code's state.
    fn migrate(ctx: &mut Context) -> Result {
        Ok(())
    }

    fn shutdown(ctx: &mut Context) -> Result {
        Ok(())
    }

    /// An error keeps the agent where it is.
    fn before_move(node: &str, ctx: &mut Context) -> Result {
        Ok(())
    }

    /// `node` is the old one if the move failed.
    fn after_move(node: &str, ctx: &mut Context) -> Result {
        Ok(())
    }

    fn before_clone(copy: &str, ctx: &mut Context) -> Result {
        Ok(())
    }

    /// Runs in the copy.
    fn after_clone(original: &str, ctx: &mut Context) -> Result {
        Ok(())
    }
}

/// Makes a `cdylib` the agent of this type.
#[macro_export]
macro_rules! export {
    ($agent:ty) => {
        #[unsafe(no_mangle)]
        extern "C" fn caxton_abi_version() -> u32 {
            // This runs before the snapshot, so no turn has to grow the memory for its first allocation.
            drop(::std::hint::black_box(::std::vec::Vec::<u8>::with_capacity(128 << 10)));
            1
        }

        #[unsafe(no_mangle)]
        extern "C" fn caxton_turn() {
            $crate::host::turn::<$agent>();
        }
    };
}
