use super::bytes;
use crate::encode::with_bytes;
use encoding_rs::{Decoder, DecoderResult, Encoding};
use rquickjs::{Ctx, Function, Object, Result, TypedArray, Value, function::MutFn};

/// The string must be well formed.
pub fn encode<'js>(ctx: Ctx<'js>, string: Value<'js>) -> Result<TypedArray<'js, u8>> {
    with_bytes(&string, |bytes| TypedArray::new_copy(ctx, bytes))?
}

/// Gives `{encoding, decode(bytes, last)}`, or nothing for an unknown label.
/// When `fatal`, `decode` gives nothing for invalid bytes.
pub fn decoder<'js>(ctx: Ctx<'js>, label: String, fatal: bool, keep_bom: bool) -> Result<Option<Object<'js>>> {
    let Some(encoding) = Encoding::for_label_no_replacement(label.as_bytes()) else {
        return Ok(None);
    };
    let mut stream: Option<Decoder> = None;
    let decode = move |chunk: TypedArray<'js, u8>, last: bool| {
        let mut decoder = stream.take().unwrap_or_else(|| {
            if keep_bom { encoding.new_decoder_without_bom_handling() } else { encoding.new_decoder_with_bom_removal() }
        });
        let text = decode_chunk(&mut decoder, bytes(&chunk), last, fatal)?;
        stream = (!last).then_some(decoder);
        Some(text)
    };
    let object = Object::new(ctx.clone())?;
    object.set("encoding", encoding.name().to_ascii_lowercase())?;
    object.set("decode", Function::new(ctx, MutFn::new(decode))?)?;
    Ok(Some(object))
}

fn decode_chunk(decoder: &mut Decoder, mut chunk: &[u8], last: bool, fatal: bool) -> Option<String> {
    let mut text = String::new();
    loop {
        // The worst case is three times the input, so room is made as it is needed.
        text.reserve(chunk.len() + 16);
        let (result, read) = decoder.decode_to_string_without_replacement(chunk, &mut text, last);
        chunk = &chunk[read..];
        match result {
            DecoderResult::InputEmpty => return Some(text),
            DecoderResult::OutputFull => {}
            DecoderResult::Malformed(..) if fatal => return None,
            DecoderResult::Malformed(..) => text.push(char::REPLACEMENT_CHARACTER),
        }
    }
}
