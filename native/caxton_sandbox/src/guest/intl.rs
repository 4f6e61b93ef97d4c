//! Serves a guest's requests for locale data, and charges it fuel for the host's work.

use super::{FUEL_BETWEEN_YIELDS, Guest, pause, region, yield_as_for_fuel};
use crate::lock;
use caxton_intl::{Defaults, Session};
use wasmtime::{Caller, Result, Trap};

/// A request of more bytes than this could take too long for a normal scheduler.
const LIGHT_REQUEST: u32 = 2048;

/// The locale and the time zone of a call. What is not given is en-US or UTC.
#[derive(Default)]
pub struct Locality {
    pub locale: Option<String>,
    pub time_zone: Option<String>,
}

impl Locality {
    /// Returns `None` if the locale or the zone is unknown.
    pub fn defaults(&self) -> Option<Defaults> {
        Defaults::new(self.locale.as_deref(), self.time_zone.as_deref())
    }
}

#[derive(Default)]
pub struct Intl {
    session: Option<Box<Session>>,
    pub answer: Vec<u8>,
    /// Fuel that the guest has used, and that has not been taken from its store yet. Taking any restarts the count
    /// towards the guest's next yield, so it is taken in large amounts, and with a yield.
    pub owed: u64,
}

pub async fn serve(caller: &mut Caller<'_, Guest>, start: u32, length: u32) -> Result<()> {
    if length > LIGHT_REQUEST {
        lock(&caller.data().exchange).heavy = true;
        pause().await;
    }
    let fuel = caller.get_fuel()?;
    let (request, guest) = region(caller, start as usize..start as usize + length as usize)?;
    let Guest { intl, inputs, .. } = guest;
    // Elixir has checked the locality.
    let new_session = || Box::new(Session::new(inputs.locality.defaults().unwrap_or_default()));
    let answer = intl.session.get_or_insert_with(new_session).answer(request);
    intl.answer = answer.wire;
    intl.owed += answer.fuel;
    let left = fuel.checked_sub(intl.owed).ok_or(Trap::OutOfFuel)?;
    if intl.owed >= FUEL_BETWEEN_YIELDS {
        intl.owed = 0;
        caller.set_fuel(left)?;
        yield_as_for_fuel().await;
    }
    Ok(())
}
