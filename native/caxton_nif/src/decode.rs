//! From the wire to terms. Nothing here makes an atom.

use crate::atoms;
use caxton_wire::{Item, Malformed, Reader};
use rustler::{BigInt, Encoder, Env, NewBinary, Term, types::atom::nil};

pub fn term<'a>(env: Env<'a>, wire: &[u8]) -> Result<Term<'a>, Malformed> {
    let mut reader = Reader::new(wire);
    value(env, reader.item()?, &mut reader)
}

pub fn binary<'a>(env: Env<'a>, bytes: &[u8]) -> Term<'a> {
    NewBinary::from_slice(env, bytes).into()
}

fn value<'a>(env: Env<'a>, item: Item<'_>, reader: &mut Reader<'_>) -> Result<Term<'a>, Malformed> {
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
            let mut items = Vec::new();
            while let Some(item) = reader.element()? {
                items.push(value(env, item, reader)?);
            }
            items.encode(env)
        }
        Item::Map => {
            let (mut keys, mut values) = (Vec::new(), Vec::new());
            while let Some(key) = reader.key()? {
                keys.push(binary(env, key.as_bytes()));
                values.push(value(env, reader.item()?, reader)?);
            }
            map(env, &keys, &values)?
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
