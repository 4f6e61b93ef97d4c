use crate::{Result, Value};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

/// JSON data, kept as text until you say what type it has. So it is parsed once, or never if it is only passed on.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(transparent)]
pub struct Json(Box<RawValue>);

impl Json {
    pub fn new(value: impl Serialize) -> Result<Self> {
        Ok(Self(serde_json::value::to_raw_value(&value)?))
    }

    /// As any type that serde reads. [`Value`] takes all.
    pub fn parse<'a, T: Deserialize<'a>>(&'a self) -> Result<T> {
        Ok(serde_json::from_str(self.0.get())?)
    }
}

impl From<Value> for Json {
    fn from(value: Value) -> Self {
        Self::new(value).expect("a Value is JSON data")
    }
}
