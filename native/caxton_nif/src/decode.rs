//! From the wire to terms. Nothing here makes an atom.

use crate::atoms;
use caxton_wire::{Item, Malformed, Reader};
use rustler::{BigInt, Encoder, Env, NewBinary, Term, types::atom::nil};

pub fn term<'a>(env: Env<'a>, wire: &[u8]) -> Result<Term<'a>, Malformed> {
    let mut reader = Reader::new(wire);
    value(env, reader.item()?, &mut reader, &mut Open::new())
}

pub fn binary<'a>(env: Env<'a>, bytes: &[u8]) -> Term<'a> {
    NewBinary::from_slice(env, bytes).into()
}

/// The keys and values of the containers that are being read, innermost last. All containers share these two stacks, to
/// save allocations.
struct Open<'a> {
    keys: Vec<Term<'a>>,
    values: Vec<Term<'a>>,
}

impl Open<'_> {
    fn new() -> Self {
        Self { keys: Vec::with_capacity(32), values: Vec::with_capacity(32) }
    }
}

fn value<'a>(
    env: Env<'a>,
    item: Item<'_>,
    reader: &mut Reader<'_>,
    open: &mut Open<'a>,
) -> Result<Term<'a>, Malformed> {
    Ok(match item {
        Item::Null => nil().to_term(env),
        Item::Bool(bool) => bool.encode(env),
        Item::Int(int) => int.encode(env),
        Item::Big(digits) => digits.parse::<BigInt>().map_err(|_| Malformed)?.encode(env),
        Item::Float(float) => float.encode(env),
        Item::Text(text) => binary(env, text.as_bytes()),
        Item::Bytes(bytes) => {
            let keys = [atoms::struct_(), atoms::data()].map(|key| key.to_term(env));
            map(env, &keys, &[atoms::bytes().to_term(env), binary(env, bytes)])?
        }
        Item::List => {
            let start = open.values.len();
            while let Some(item) = reader.element()? {
                let element = value(env, item, reader, open)?;
                open.values.push(element);
            }
            open.values.drain(start..).rfold(Term::list_new_empty(env), Term::list_prepend)
        }
        Item::Map => {
            let (first_key, first_value) = (open.keys.len(), open.values.len());
            while let Some(key) = reader.key()? {
                open.keys.push(binary(env, key.as_bytes()));
                let element = value(env, reader.item()?, reader, open)?;
                open.values.push(element);
            }
            let map = map(env, &open.keys[first_key..], &open.values[first_value..])?;
            open.keys.truncate(first_key);
            open.values.truncate(first_value);
            map
        }
        Item::End => return Err(Malformed),
    })
}

/// JSON text may repeat a key, and then the last one holds.
fn map<'a>(env: Env<'a>, keys: &[Term<'a>], values: &[Term<'a>]) -> Result<Term<'a>, Malformed> {
    Term::map_from_term_arrays(env, keys, values)
        .or_else(|_| keys.iter().zip(values).try_fold(Term::map_new(env), |map, (key, value)| map.map_put(key, value)))
        .map_err(|_| Malformed)
}
