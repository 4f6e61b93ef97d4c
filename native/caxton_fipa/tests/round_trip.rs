use caxton_fipa::{Aid, acl, envelope, sl};
use proptest::{collection, option, prelude::*, test_runner::RngSeed};
use serde_json::{Value, json};
use std::collections::BTreeMap;

/// Rich in what the syntax gives a meaning.
fn text() -> impl Strategy<Value = String> {
    prop_oneof![
        r#"[\\"()#:? \n1é😀a]{0,8}"#,
        "\\PC{0,12}",
        "(true|set|-?[0-9]{1,3}(\\.5)?|20300101T000000000Z|[a-z@.-]{1,6})"
    ]
}

fn params() -> impl Strategy<Value = BTreeMap<String, String>> {
    collection::btree_map("[a-zA-Zé:_-]{1,5}", text(), 0..3)
}

fn aid() -> impl Strategy<Value = Aid> {
    let leaf = (text(), collection::vec(text(), 0..3), params())
        .prop_map(|(name, addresses, params)| Aid { name, addresses, params, resolvers: vec![] })
        .boxed();
    leaf.clone().prop_recursive(3, 8, 2, move |inner| {
        (leaf.clone(), collection::vec(inner, 1..3)).prop_map(|(aid, resolvers)| Aid { resolvers, ..aid })
    })
}

prop_compose! {
    fn message()(
        performative in prop::sample::select(&acl::PERFORMATIVES[..]),
        sender in option::of(aid()),
        receiver in collection::vec(aid(), 0..3),
        reply_to in collection::vec(aid(), 0..2),
        content in option::of(text()),
        reply_by in option::of(-62_167_219_200_000..253_402_300_800_000_i64),
        labels in collection::btree_map(prop::sample::select(&acl::LABELS[..]).prop_map(String::from), text(), 0..7),
        params in params(),
    ) -> acl::Message {
        acl::Message { performative: performative.into(), sender, receiver, reply_to, content, base64: false, reply_by, labels, params }
    }
}

fn term() -> impl Strategy<Value = Value> {
    let leaf = prop_oneof![
        text().prop_map(Value::from),
        any::<i64>().prop_map(Value::from),
        prop::num::f64::NORMAL.prop_map(Value::from),
        any::<bool>().prop_map(Value::from),
        "[a-z]{1,3}".prop_map(|name| json!({ "@variable": name })),
        "20[0-9]{2}-0[1-9]-1[0-9]T1[0-9]:00:59\\.[0-9]{3}Z".prop_map(|iso| json!({ "@date": iso })),
    ];
    leaf.prop_recursive(4, 32, 4, |inner| {
        prop_oneof![
            collection::vec(inner.clone(), 0..4).prop_map(Value::from),
            ("f[a-z ]{0,3}", collection::vec(inner.clone(), 1..4))
                .prop_map(|(name, all)| json!({ "@type": name, "@args": all })),
            (inner.clone(), inner.clone())
                .prop_map(|(actor, action)| json!({ "@type": "action", "actor": actor, "action": action })),
            collection::btree_map("[a-z-]{1,4}", inner, 0..4)
                .prop_map(|slots| slots.into_iter().chain([("@type".into(), "frame".into())]).collect()),
        ]
    })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 3000, rng_seed: RngSeed::Fixed(1996), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_message_reads_as_it_was_written(message in message()) {
        prop_assert_eq!(acl::read(acl::write(&message).unwrap().as_bytes(), 0), Ok(message));
    }

    #[test]
    fn content_reads_as_it_was_written(one in term(), other in term()) {
        let content = json!([one, other]);
        prop_assert_eq!(sl::read(sl::write(&content).unwrap().as_bytes()), Ok(content));
    }

    #[test]
    fn a_name_stays_text_in_an_envelope(name in "x[<>&\"';#\\]é😀a-z/ ]{0,12}x", payload in text()) {
        let aid = Aid { name: name.clone(), addresses: vec![name.clone()], ..Aid::default() };
        let sending = envelope::Sending { from: aid.clone(), to: aid, date: 0, boundary: "BOUNDARY".into(), payload };
        let body = envelope::write(&sending).unwrap();
        let received = envelope::read(body.as_bytes(), b"BOUNDARY").unwrap();
        prop_assert_eq!((received.receivers, &body[received.payload]), (vec![name], sending.payload.as_str()));
    }
}
