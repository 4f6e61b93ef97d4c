use crate::{Message, Result, Value, host::Answer, json};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use std::{collections::HashMap, fmt, time::Duration};

/// A request that failed. `code` is a reason such as `timeout` or `unknown_receiver`.
#[derive(Debug, Deserialize)]
pub struct HostError {
    pub code: String,
    pub message: String,
}

impl fmt::Display for HostError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.message)
    }
}

impl std::error::Error for HostError {}

/// An error that fails the turn with no further attempt: `Err(NoRetry("declined".into()))?`.
#[derive(Debug)]
pub struct NoRetry(pub Box<dyn std::error::Error>);

impl fmt::Display for NoRetry {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

impl std::error::Error for NoRetry {}

#[derive(Deserialize)]
struct Details {
    name: String,
    env: HashMap<String, String>,
    attempt: Option<u32>,
}

/// What a turn can do. Methods that return nothing take effect when the turn commits, and the others at once.
pub struct Context<'a> {
    host: &'a mut dyn FnMut(&[u8]) -> Answer,
}

impl<'a> Context<'a> {
    pub(crate) fn new(host: &'a mut dyn FnMut(&[u8]) -> Answer) -> Self {
        Self { host }
    }

    /// Any request of the ABI, such as `("store", "retrieve", key)`.
    pub fn request<T: DeserializeOwned>(&mut self, request: impl Serialize) -> Result<T> {
        self.request_text(&to_text(request)?)
    }

    pub(crate) fn request_text<T: DeserializeOwned>(&mut self, request: &[u8]) -> Result<T> {
        match (self.host)(request) {
            Ok(answer) => Ok(serde_json::from_str(&answer)?),
            Err(error) => Err(serde_json::from_str::<HostError>(&error)?.into()),
        }
    }

    /// Any effect of the ABI, such as `("watch", capability)`. Panics if it is not JSON data.
    pub fn effect(&mut self, effect: impl Serialize) {
        // Its answer is always null.
        drop((self.host)(&to_text(effect).expect("an effect must be JSON data")));
    }

    pub fn name(&mut self) -> Result<String> {
        Ok(self.request::<Details>(["context"])?.name)
    }

    pub fn env(&mut self, name: &str) -> Result<Option<String>> {
        Ok(self.request::<Details>(["context"])?.env.remove(name))
    }

    /// Which try of this message or timer the turn is, from 1.
    pub fn attempt(&mut self) -> Result<u32> {
        Ok(self.request::<Details>(["context"])?.attempt.unwrap_or(1))
    }

    /// The state as the turn found it, which is `{}` at first.
    pub fn state<T: DeserializeOwned>(&mut self) -> Result<T> {
        self.request(["state"])
    }

    pub fn set_state(&mut self, state: impl Serialize) {
        self.effect(("setState", state));
    }

    pub fn log(&mut self, text: &str) {
        self.effect(("log", "info", text));
    }

    pub fn send(&mut self, to: impl Serialize, fields: Value) {
        self.effect(("send", to, fields));
    }

    pub fn reply(&mut self, performative: &str, content: impl Serialize) {
        self.effect(("reply", performative, content));
    }

    pub fn publish(&mut self, topic: &str, content: impl Serialize) {
        self.effect(("publish", topic, content));
    }

    pub fn subscribe(&mut self, topic: &str) {
        self.effect(("subscribe", topic));
    }

    pub fn unsubscribe(&mut self, topic: &str) {
        self.effect(("unsubscribe", topic));
    }

    pub fn advertise(&mut self, capability: impl Serialize) {
        self.effect(("advertise", capability));
    }

    pub fn set_timer(&mut self, name: &str, after: Duration) {
        self.effect(("setTimer", name, json!({ "after": after.as_secs_f64() * 1000.0 })));
    }

    pub fn cancel_timer(&mut self, name: &str) {
        self.effect(("cancelTimer", name));
    }

    pub fn stop(&mut self) {
        self.effect(["stop"]);
    }

    pub fn ask(&mut self, to: impl Serialize, fields: Value, timeout: Duration) -> Result<Message> {
        self.request(("ask", to, fields, json!({ "timeout": u64::try_from(timeout.as_millis())? })))
    }

    pub fn find(&mut self, capability: &str) -> Result<Vec<String>> {
        self.request(("find", capability))
    }

    /// In the agent's own keys of its platform's store.
    pub fn store(&mut self, key: &str, value: impl Serialize) -> Result {
        self.request(("store", "store", key, value, json!({})))
    }

    pub fn retrieve<T: DeserializeOwned>(&mut self, key: &str) -> Result<Option<T>> {
        self.request(("store", "retrieve", key))
    }

    pub fn tool<T: DeserializeOwned>(&mut self, name: &str, args: impl Serialize) -> Result<T> {
        self.request(("tool", name, args))
    }
}

fn to_text(request: impl Serialize) -> Result<Vec<u8>> {
    let mut text = Vec::with_capacity(512);
    serde_json::to_writer(&mut text, &request)?;
    Ok(text)
}
