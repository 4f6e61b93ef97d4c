#![no_main]

use caxton_fipa::envelope;

libfuzzer_sys::fuzz_target!(|input: &[u8]| match envelope::read(input, b"B") {
    Err(error) => assert!(error.position <= input.len()),
    Ok(received) => {
        assert!(input.get(received.payload).is_some());
        // Nothing is expanded, but that a byte of ISO 8859-1 becomes two.
        assert!(received.receivers.concat().len() <= 2 * input.len());
    }
});
