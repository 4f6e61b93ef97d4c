//! Checks the options `locale:` and `time_zone:`, and reads cron schedules in a time zone.

use caxton_sandbox::Locality;

#[rustler::nif(name = "known_locality?")]
fn is_known_locality(locale: Option<String>, time_zone: Option<String>) -> bool {
    Locality { locale, time_zone }.defaults().is_some()
}

#[rustler::nif]
fn next_cron(schedule: &str, time_zone: &str, time: i64) -> Result<i64, String> {
    caxton_intl::next_ring(schedule, time_zone, time)
}
