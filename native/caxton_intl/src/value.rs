//! What a service answers.

use caxton_wire::{Item, TooLarge, Writer};
use std::fmt::Display;

/// One of `Intl`'s objects, with its options resolved.
pub trait Service: Send {
    fn call(&self, method: &str, arguments: &[Item<'_>]) -> Result<Value>;
}

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug)]
pub struct Error {
    /// The name of the JavaScript error.
    name: &'static str,
    message: String,
}

impl Error {
    pub fn range(message: impl Display) -> Self {
        Self { name: "RangeError", message: message.to_string() }
    }

    pub fn of_type(message: impl Display) -> Self {
        Self { name: "TypeError", message: message.to_string() }
    }

    /// For a request that the engine's own code never makes.
    pub fn malformed() -> Self {
        Self::of_type("the request for locale data is malformed")
    }

    /// For an error of ICU4X's.
    pub fn no_data(cause: impl Display) -> Self {
        Self::range(format!("there is no locale data for these options: {cause}"))
    }
}

/// A map keeps its order, and leaves out what is `Null`.
#[derive(Clone)]
pub enum Value {
    Null,
    Bool(bool),
    Int(i64),
    Text(String),
    List(Vec<Value>),
    Map(Entries),
}

pub type Entries = Vec<(&'static str, Value)>;

/// Makes [`Entries`].
macro_rules! entries {
    ($($name:literal => $value:expr),* $(,)?) => { vec![$(($name, $crate::value::Value::from($value))),*] };
}
pub(crate) use entries;

impl From<bool> for Value {
    fn from(value: bool) -> Self {
        Self::Bool(value)
    }
}

impl From<i64> for Value {
    fn from(value: i64) -> Self {
        Self::Int(value)
    }
}

impl From<i16> for Value {
    fn from(value: i16) -> Self {
        Self::Int(value.into())
    }
}

impl From<&str> for Value {
    fn from(value: &str) -> Self {
        Self::Text(value.into())
    }
}

impl From<String> for Value {
    fn from(value: String) -> Self {
        Self::Text(value)
    }
}

impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

impl<T: Into<Value>> FromIterator<T> for Value {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        Self::List(items.into_iter().map(Into::into).collect())
    }
}

pub fn to_wire(outcome: &Result<Value>) -> Vec<u8> {
    let mut writer = Writer::new(usize::MAX);
    // A writer without a limit does not fail.
    let _ = writer.list().and_then(|()| match outcome {
        Ok(value) => writer.null().and_then(|()| write(value, &mut writer)),
        Err(error) => writer.text(error.name).and_then(|()| writer.text(&error.message)),
    });
    writer.end();
    writer.finish()
}

fn write(value: &Value, writer: &mut Writer) -> std::result::Result<(), TooLarge> {
    match value {
        Value::Null => return writer.null(),
        Value::Bool(bool) => return writer.bool(*bool),
        Value::Int(int) => return writer.int(*int),
        Value::Text(text) => return writer.text(text),
        Value::List(items) => {
            writer.list()?;
            items.iter().try_for_each(|item| write(item, writer))?;
        }
        Value::Map(entries) => {
            writer.map()?;
            for (name, value) in entries.iter().filter(|(_, value)| !matches!(value, Value::Null)) {
                writer.text(name)?;
                write(value, writer)?;
            }
        }
    }
    writer.end();
    Ok(())
}
