//! The controller reads the metrics of Pods that anyone may have made.

#![no_main]

#[path = "../../k8s/src/cluster/series.rs"]
mod series;

use series::Series;

libfuzzer_sys::fuzz_target!(|text: &str| {
    if let Some(series) = Series::parse(&format!("safenom_{text}")) {
        assert!(series.label("policy").is_none_or(|value| text.contains(&format!("policy=\"{value}\""))));
    }
    // Whatever a name is, it comes back as it was written, and is not taken for another label.
    if !text.contains([',', '"']) {
        let line = format!("safenom_mode_info{{mode=\"{text}\",policy=\"p\"}} 7");
        let series = Series::parse(&line).unwrap();
        assert_eq!((series.name, series.value), ("mode_info", 7));
        assert_eq!((series.label("mode"), series.label("policy")), (Some(text), Some("p")));
    }
});
