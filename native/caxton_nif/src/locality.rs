//! Checks the options `locale:` and `time_zone:`.

use caxton_sandbox::Locality;

#[rustler::nif(name = "known_locality?")]
fn is_known_locality(locale: Option<String>, time_zone: Option<String>) -> bool {
    Locality { locale, time_zone }.defaults().is_some()
}
