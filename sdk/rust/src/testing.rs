//! Runs an agent's turns natively, under `cargo test`.

use crate::{Context, Result, Value, host::Answer, json};
use std::collections::{HashMap, VecDeque};

pub struct TestContext {
    pub state: Value,
    pub env: HashMap<String, String>,
    pub attempt: u32,
    /// What asks, tools and the store will give, in order.
    pub answers: VecDeque<Value>,
    /// Those of the turns that ended well, as the ABI spells them.
    pub effects: Vec<Value>,
}

impl Default for TestContext {
    fn default() -> Self {
        Self { state: json!({}), env: HashMap::new(), attempt: 1, answers: VecDeque::new(), effects: Vec::new() }
    }
}

impl TestContext {
    /// As on a platform, a turn that fails leaves no state and no effects.
    pub fn turn<T>(&mut self, handler: impl FnOnce(&mut Context) -> Result<T>) -> Result<T> {
        let mut queued = Vec::new();
        let value = handler(&mut Context::new(&mut |request| self.serve(request, &mut queued)))?;
        for mut effect in queued {
            if effect[0] == "setState" { self.state = effect[1].take() } else { self.effects.push(effect) }
        }
        Ok(value)
    }

    fn serve(&mut self, request: &[u8], queued: &mut Vec<Value>) -> Answer {
        let request: Value = serde_json::from_slice(request).expect("the context writes JSON");
        let answer = match request[0].as_str().unwrap_or_default() {
            "state" => self.state.clone(),
            "context" => json!({ "name": "agent", "env": self.env, "attempt": self.attempt }),
            "ask" | "find" | "search" | "nodes" | "tool" | "store" | "protocol" | "contractNet" | "award" | "again"
            | "fetch" => {
                let missing = || json!(["unavailable", format!("the test has no answer for {request}")]).to_string();
                self.answers.pop_front().ok_or_else(missing)?
            }
            _ => {
                queued.push(request);
                Value::Null
            }
        };
        Ok(answer.to_string())
    }
}
