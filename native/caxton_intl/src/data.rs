//! Looks things up in ICU4X's data, where its formatters cannot give what ECMA-402 asks for.

use crate::value::{Error, Result};
use icu::locale::Locale;
use icu_provider::prelude::*;

pub use icu::experimental::provider::Baked as Experimental;

/// `attributes` chooses among a locale's entries, such as its currencies.
pub fn respond<M: DataMarker>(
    provider: &impl DataProvider<M>,
    locale: &Locale,
    attributes: &str,
) -> Result<DataResponse<M>> {
    let attributes = DataMarkerAttributes::try_from_str(attributes).map_err(|_| Error::malformed())?;
    let locale = DataLocale::from(&locale.id);
    let id = DataIdentifierBorrowed::for_marker_attributes_and_locale(attributes, &locale);
    provider.load(DataRequest { id, ..DataRequest::default() }).map_err(Error::no_data)
}

pub fn load<M: DataMarker>(
    provider: &impl DataProvider<M>,
    locale: &Locale,
    attributes: &str,
) -> Result<DataPayload<M>> {
    Ok(respond(provider, locale, attributes)?.payload)
}
