use http::Response;
use proptest::option;
use proptest::prelude::*;

use super::{Opening, opening};

const GRPC: &str = "(?i-u:application/grpc)(\\+proto|;[ -~]{0,6})?";
const PAGE: &str = "text/html|application/(json|grp|x-grpc)?|[ -~é]{0,18}";

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn a_head_opens_as_its_parts_say_in_any_order(
        status in prop_oneof![3 => Just(200), 1 => 100..600u16],
        content_type in option::weighted(0.9, prop_oneof![
            3 => (GRPC, Just(true)),
            1 => (PAGE, Just(false)),
        ]),
        code in option::weighted(0.2, "[0-9]{0,2}"),
        notable in "grpc-encoding|www-authenticate",
        encoding in option::of("gzip|identity"),
        other in "grpc-(message|accept-encoding|status-details-bin)|x-content-type",
        order in Just([0, 1, 2, 3]).prop_shuffle(),
    ) {
        let is_page = status != 200 || content_type.as_ref().is_some_and(|(_, is_grpc)| !is_grpc);
        let expected = match (&code, &encoding) {
            (None, None) if !is_page => Opening::Plain,
            (None, Some(_)) if !is_page => Opening::Notable,
            _ => Opening::Other,
        };
        let headers = [
            ("content-type", content_type.map(|(text, _)| text)),
            ("grpc-status", code),
            (&notable, encoding),
            (&other, Some("text/html".to_owned())),
        ];
        let mut response = Response::builder().status(status);
        for (name, value) in order.map(|at| &headers[at]) {
            if let Some(value) = value {
                response = response.header(*name, value.as_bytes());
            }
        }
        prop_assert!(opening(&response.body(()).unwrap()) == expected);
    }
}
