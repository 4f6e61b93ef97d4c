//! Puts a unit's name after a number.

use super::notation::fill;
use crate::{
    data::{self, Experimental},
    parts::Parts,
    value::{Error, Result},
};
use icu::{
    experimental::dimension::provider::units::{categorized_display_names::*, display_names::UnitsDisplayNames},
    locale::Locale,
    plurals::{PluralCategory, PluralOperands, PluralRules},
};
use icu_provider::{DataPayload, marker::ErasedMarker};

/// The units that ECMA-402 allows, alone or as `one-per-other`.
const SANCTIONED: &str = "acre bit byte celsius centimeter day degree fahrenheit fluid-ounce foot gallon gigabit \
    gigabyte gram hectare hour inch kilobit kilobyte kilogram kilometer liter megabit megabyte meter microsecond mile \
    mile-scandinavian milliliter millimeter millisecond minute month nanosecond ounce percent petabyte pound second \
    stone terabit terabyte week yard year";

/// ICU4X has names for areas, durations, lengths, masses and volumes only. These are CLDR's English names of other
/// common units: the long name for one and for many, the short name, and the narrow one.
const ENGLISH: [(&str, [&str; 4]); 19] = [
    ("bit", [" bit", " bits", " bit", "bit"]),
    ("byte", [" byte", " bytes", " byte", "B"]),
    ("celsius", [" degree Celsius", " degrees Celsius", "°C", "°C"]),
    ("degree", [" degree", " degrees", " deg", "°"]),
    ("fahrenheit", [" degree Fahrenheit", " degrees Fahrenheit", "°F", "°"]),
    ("gigabit", [" gigabit", " gigabits", " Gb", "Gb"]),
    ("gigabyte", [" gigabyte", " gigabytes", " GB", "GB"]),
    ("kilobit", [" kilobit", " kilobits", " kb", "kb"]),
    ("kilobyte", [" kilobyte", " kilobytes", " kB", "kB"]),
    ("kilometer-per-hour", [" kilometer per hour", " kilometers per hour", " km/h", "km/h"]),
    ("megabit", [" megabit", " megabits", " Mb", "Mb"]),
    ("megabyte", [" megabyte", " megabytes", " MB", "MB"]),
    ("meter-per-second", [" meter per second", " meters per second", " m/s", "m/s"]),
    ("mile-per-gallon", [" mile per gallon", " miles per gallon", " mpg", "mpg"]),
    ("mile-per-hour", [" mile per hour", " miles per hour", " mph", "mph"]),
    ("percent", [" percent", " percent", "%", "%"]),
    ("petabyte", [" petabyte", " petabytes", " PB", "PB"]),
    ("terabit", [" terabit", " terabits", " Tb", "Tb"]),
    ("terabyte", [" terabyte", " terabytes", " TB", "TB"]),
];

pub fn check(unit: &str) -> Result<&str> {
    if !unit.splitn(2, "-per-").all(|part| SANCTIONED.split(' ').any(|known| known == part)) {
        return Err(Error::range(format!("{unit:?} is not a unit, such as \"kilometer\"")));
    }
    Ok(unit)
}

pub enum Unit {
    Localized(DataPayload<ErasedMarker<UnitsDisplayNames<'static>>>),
    English { one: &'static str, many: &'static str },
}

impl Unit {
    pub fn new(locale: &Locale, unit: &str, display: &str) -> Result<Self> {
        let key = format!("{display}-{unit}");
        // A unit's names are spread over three sets, each of which falls back to the root locale by itself.
        let mut found = Vec::new();
        macro_rules! look_in {
            ($($marker:ty),*) => {$(
                if let Ok(response) = data::respond::<$marker>(&Experimental, locale, &key) {
                    let closeness = response.metadata.locale.map_or(3, |at| {
                        u8::from(!at.is_unknown()) + u8::from(at.region.is_some() || at.script.is_some())
                    });
                    found.push((closeness, response.payload.cast()));
                }
            )*};
        }
        look_in!(UnitsNamesDurationCoreV1, UnitsNamesDurationExtendedV1, UnitsNamesDurationOutlierV1);
        look_in!(UnitsNamesLengthCoreV1, UnitsNamesLengthExtendedV1, UnitsNamesLengthOutlierV1);
        look_in!(UnitsNamesMassCoreV1, UnitsNamesMassExtendedV1, UnitsNamesMassOutlierV1);
        look_in!(UnitsNamesVolumeCoreV1, UnitsNamesVolumeExtendedV1, UnitsNamesVolumeOutlierV1);
        look_in!(UnitsNamesAreaCoreV1, UnitsNamesAreaExtendedV1, UnitsNamesAreaOutlierV1);
        if let Some((_, names)) = found.into_iter().max_by_key(|(closeness, _)| *closeness) {
            return Ok(Self::Localized(names));
        }
        let english = ENGLISH.iter().find(|(name, _)| *name == unit && locale.id.language.as_str() == "en");
        let Some((_, [one, many, short, narrow])) = english else {
            return Err(Error::range(format!("there is no name for the unit {unit:?} in the locale \"{locale}\"")));
        };
        Ok(match display {
            "long" => Self::English { one, many },
            "short" => Self::English { one: short, many: short },
            _ => Self::English { one: narrow, many: narrow },
        })
    }

    pub fn write(&self, number: &Parts, count: PluralOperands, rules: &PluralRules) -> Parts {
        match self {
            Self::Localized(names) => fill(names.get().get(count, rules), "unit", number),
            Self::English { one, many } => {
                let mut parts = number.clone();
                parts.push_padded("unit", if rules.category_for(count) == PluralCategory::One { one } else { many });
                parts
            }
        }
    }
}
