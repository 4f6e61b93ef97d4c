#![no_main]

use caxton_fipa::acl;

libfuzzer_sys::fuzz_target!(|input: &[u8]| match acl::read(input, 0) {
    Err(error) => assert!(error.position <= input.len()),
    // Short forms are written in full, which can pass the limit on depth.
    Ok(message) => match acl::write(&message) {
        Ok(text) => assert_eq!(acl::read(text.as_bytes(), 0), Ok(message), "{text}"),
        Err(why) => assert!(why.contains("nested"), "{why}"),
    },
});
