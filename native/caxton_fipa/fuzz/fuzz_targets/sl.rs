#![no_main]

use caxton_fipa::sl;

libfuzzer_sys::fuzz_target!(|input: &[u8]| match sl::read(input) {
    Err(error) => assert!(error.position <= input.len()),
    Ok(content) => {
        let text = sl::write(&content).unwrap();
        assert_eq!(sl::read(text.as_bytes()), Ok(content), "{text}");
    }
});
