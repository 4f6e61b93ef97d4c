//! Requests come from guests that are not trusted, so any request at all must get an answer.

use caxton_intl::{Defaults, Session};
use caxton_wire::{Item, Reader, Writer};
use rand::{Rng, SeedableRng, rngs::StdRng, seq::IndexedRandom};

const SERVICES: &[(&str, &str)] = &[
    ("Case", "isSpecial toUpperCase toLowerCase"),
    ("Collator", "compare resolvedOptions"),
    ("DateTimeFormat", "format formatToParts formatRange formatRangeToParts resolvedOptions"),
    ("Defaults", "offset isEnglish"),
    ("ListFormat", "format formatToParts"),
    ("Locale", "fields maximize minimize weekInfo textInfo"),
    ("Locales", "canonical supported values"),
    ("NumberFormat", "format formatToParts resolvedOptions"),
    ("PluralRules", "select selectRange"),
    ("RelativeTimeFormat", "format formatToParts"),
    ("Segmenter", "ends"),
];

const LOCALES: &str = "en en-US de-CH ar-EG fa th ja-JP-u-ca-japanese zh-Hant-u-ca-roc-nu-hanidec tr el lt und sr-Latn \
    ko he my en-u-hc-h24-kn-kf-upper de-u-co-phonebk x-a en--US tlh iw-IL es-419 fi-t-en-x-y am ff-Adlm";

const OPTIONS: &[(&str, &str)] = &[
    ("style", "currency percent unit long narrow short"),
    ("currency", "USD jpy XXX ZZZ €€€"),
    ("currencyDisplay", "name code narrowSymbol"),
    ("currencySign", "accounting"),
    ("unit", "meter byte mile-per-hour acre-per-week"),
    ("notation", "compact scientific engineering"),
    ("signDisplay", "always exceptZero negative"),
    ("roundingMode", "ceil halfEven trunc"),
    ("roundingPriority", "morePrecision lessPrecision"),
    ("weekday", "long narrow"),
    ("era", "long short narrow"),
    ("year", "numeric 2-digit"),
    ("month", "numeric 2-digit long short narrow"),
    ("day", "numeric 2-digit"),
    ("hour", "numeric 2-digit"),
    ("minute", "numeric"),
    ("second", "2-digit"),
    ("dateStyle", "full short"),
    ("timeStyle", "full short"),
    ("timeZoneName", "short long shortOffset longGeneric"),
    ("timeZone", "Asia/Kathmandu Pacific/Apia +23:59 -00 + +é Etc/Unknown ../../etc/passwd Africa/Monrovia"),
    ("calendar", "persian japanese roc buddhist hebrew"),
    ("numberingSystem", "arab thai adlm native"),
    ("granularity", "word sentence"),
    ("sensitivity", "base case"),
    ("numeric", "auto"),
    ("type", "ordinal unit"),
];

const COUNTS: &str = "minimumIntegerDigits minimumFractionDigits maximumFractionDigits minimumSignificantDigits \
    maximumSignificantDigits roundingIncrement fractionalSecondDigits";
const NUMBERS: &[f64] = &[
    0.0,
    -0.0,
    1.0,
    2.0,
    21.0,
    25.0,
    100.0,
    999_999.5,
    5e-324,
    f64::MAX,
    f64::MIN,
    8.64e15,
    -8.64e15,
    1.77e12,
    -6.3e13,
];
const TEXTS: &str = "NaN -Infinity 1e9999 1e-9999 9e32767 1e-32768 1e99999999999 -0.000 day quarters timeZone";
const LETTERS: &str = "aIİıßΐς 09.'\u{301}\u{323}\u{f73}\u{f71}\u{200d}🇩👩กเ漢カ한\u{1100}\u{fdfa}\u{ffff}\0\r\n";

fn word<'a>(random: &mut StdRng, words: &'a str) -> &'a str {
    words.split(' ').collect::<Vec<_>>().choose(random).unwrap()
}

fn request(random: &mut StdRng) -> Vec<u8> {
    let mut writer = Writer::new(usize::MAX);
    let (service, methods) = SERVICES.choose(random).unwrap();
    writer.list().unwrap();
    for text in [service, "locale", word(random, LOCALES)] {
        writer.text(text).unwrap();
    }
    for _ in 0..random.random_range(0..8) {
        if random.random_ratio(1, 8) {
            writer.text(word(random, COUNTS)).and_then(|()| writer.float(*NUMBERS.choose(random).unwrap())).unwrap();
        } else {
            let (name, values) = OPTIONS.choose(random).unwrap();
            writer.text(name).and_then(|()| writer.text(word(random, values))).unwrap();
        }
    }
    writer.end();
    writer.text(word(random, methods)).unwrap();
    let letters: Vec<char> = LETTERS.chars().collect();
    for _ in 0..random.random_range(0..3) {
        match random.random_range(0..5) {
            0 => writer.text(word(random, TEXTS)),
            1 | 2 => {
                let length = random.random_range(0..40);
                writer.text(&(0..length).map(|_| letters.choose(random).unwrap()).collect::<String>())
            }
            _ => writer.float(*NUMBERS.choose(random).unwrap()),
        }
        .unwrap();
    }
    writer.finish()
}

/// Returns the message of the answer's error, if it has one.
fn error(session: &mut Session, request: &[u8]) -> Option<String> {
    let answer = session.answer(request);
    assert!(answer.fuel > 0);
    let mut reader = Reader::new(&answer.wire);
    match [(); 3].map(|()| reader.item().unwrap()) {
        [Item::List, Item::Text(_), Item::Text(message)] => Some(message.into()),
        [Item::List, Item::Null, _] => None,
        other => panic!("not an answer: {other:?}"),
    }
}

#[test]
fn odd_requests_are_answered_without_a_panic() {
    let mut random = StdRng::seed_from_u64(402);
    let mut session = Session::new(Defaults::new(Some("fr-CA"), Some("America/St_Johns")).unwrap());
    let mut served = 0;
    for _ in 0..200_000 {
        let mut request = request(&mut random);
        if random.random_ratio(1, 10) {
            let at = random.random_range(0..request.len());
            request[at] = random.random();
        }
        match error(&mut session, &request) {
            None => served += 1,
            Some(message) => assert!(!message.contains("library failed"), "{}", request.escape_ascii()),
        }
    }
    assert!(served > 20_000, "only {served} requests got as far as a value");
}

#[test]
fn a_request_beyond_a_limit_is_refused() {
    let refusal = |service: &str, locale: &str, method: &str, texts: &[&str]| {
        let mut writer = Writer::new(usize::MAX);
        writer.list().unwrap();
        [service, "locale", locale].iter().for_each(|text| writer.text(text).unwrap());
        writer.end();
        [method].iter().chain(texts).for_each(|text| writer.text(text).unwrap());
        error(&mut Session::new(Defaults::default()), &writer.finish()).unwrap_or_default()
    };
    assert!(refusal("Collator", "en", "compare", &[&"é".repeat(1 << 20), ""]).contains("at most 1048576 bytes"));
    assert!(refusal("Collator", "en", "compare", &[&"\u{301}".repeat(300), ""]).contains("combining marks"));
    assert!(refusal("Collator", &"a".repeat(3000), "check", &[]).contains("longer than 2048 bytes"));
    assert!(refusal("ListFormat", "en", "format", &["a"; 10_001]).contains("10000 items"));
    assert!(refusal("NumberFormat", "en", "format", &[&"9".repeat(10_001)]).contains("10000 digits"));
    assert!(refusal("Segmenter", "en", "ends", &[&"a".repeat(9000)]).contains("8192 characters"));
    assert!(refusal("Case", "tr", "toUpperCase", &[&"i".repeat(20_000)]).contains("16384 bytes"));
}
