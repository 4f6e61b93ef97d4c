//! The boundary between the BEAM and `caxton_sandbox`: terms in, terms out.
//!
//! Work whose length depends on its data has two NIFs. The one for normal
//! schedulers gives `:slow` if the data is large, and `Caxton.Native`'s callers
//! then turn to the one for dirty schedulers.

mod active;
mod atoms;
mod call;
mod compile;
mod decode;
mod encode;
mod engine;
mod fault;
mod fipa;
mod globals;
mod http;
mod jwt;
mod locality;
mod mail;
mod permit;
mod request;
mod scheduler;
mod schema;
mod semaphore;
mod stopwatch;
mod storage;
mod tenant;
mod value;

rustler::init!("Elixir.Caxton.Native", load = stay_loaded);

/// The BEAM unloads a library when its module is purged. Our threads and signal
/// handlers would then run code that is gone, so the library is pinned.
fn stay_loaded(_: rustler::Env<'_>, _: rustler::Term<'_>) -> bool {
    let mut library = std::mem::MaybeUninit::<libc::Dl_info>::uninit();
    // SAFETY: `dladdr` fills `library` when it succeeds, with the name of this
    // library, and opening one that is open already runs none of its code.
    unsafe {
        if libc::dladdr(stay_loaded as *const _, library.as_mut_ptr()) != 0 {
            libc::dlopen(library.assume_init().dli_fname, libc::RTLD_NOW | libc::RTLD_NOLOAD | libc::RTLD_NODELETE);
        }
    }
    true
}
