//! What to tell a user to do with a value that cannot cross.

use crate::atoms;
use rustler::{Atom, Term};

pub fn tuple(term: Term<'_>) -> &'static str {
    match term.decode::<(Atom, Term<'_>)>() {
        Ok((tag, _)) if tag == atoms::ok() || tag == atoms::error() => "match on it, and pass the value inside",
        Ok(_) => "if it is part of a keyword list, make a map of that with Map.new/1",
        Err(_) => "use a list or a map",
    }
}

/// `name` is without `Elixir.`.
pub fn structure(name: &str) -> &'static str {
    match name {
        "Ecto.Association.NotLoaded" => "preload the association, or leave it out of the fields that cross",
        "Ecto.Schema.Metadata" => "leave :__meta__ out, or derive Caxton.Encoder for the schema",
        "Stream" | "File.Stream" | "IO.Stream" => "make a list of it with Enum.to_list/1",
        "Regex" => "pass Regex.source/1 of it",
        "URI" | "Version" => "pass to_string/1 of it",
        _ if name.ends_with("Error") => "pass Exception.message/1 of it",
        _ => "add `@derive {Caxton.Encoder, only: [...]}` to its module, or make a map or a string of it",
    }
}
