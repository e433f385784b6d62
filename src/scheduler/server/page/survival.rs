//! The survival curve of spare copies.

use std::time::Duration;

use maud::{Markup, html};

use super::chart::Chart;
use crate::{api::SurvivalPoint, text::human};

const NEARLY_SURE: f64 = 0.95;
/// The weight of one probe after about ten minutes of decay.
const FAINTEST: f64 = 0.001;

/// Empty unless routers have recently probed for spares.
pub fn chart(curve: &[SurvivalPoint]) -> Markup {
    // Past the last probes, the curve only repeats its last value.
    let Some(last) = curve.iter().rposition(|point| point.probes >= FAINTEST) else {
        return html! {};
    };
    let shown = &curve[..=last];
    let age = |interval: usize| {
        let age = curve.get(interval).or(curve.last()).and_then(|point| point.age);
        human::duration(Duration::from_secs(age.map_or(0, |age| age.seconds.unsigned_abs())))
    };
    let verdict = match shown.partition_point(|point| point.probability >= NEARLY_SURE) {
        0 => "Even fresh ones are often gone".to_owned(),
        sure => format!("They almost always last {}", age(sure)),
    };
    let chart = Chart {
        title: "Spares still there",
        axis: &format!("By age, 0 to {} on a log scale. {verdict}", age(last + 1)),
        bars: shown.iter().enumerate().map(|(at, point)| (age(at), point.probability)).collect(),
        mark: Some(NEARLY_SURE),
        label: human::percent,
    };
    html! { (chart) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_names_the_age_up_to_which_spares_almost_always_survive() {
        let point = |(seconds, probability, probes)| SurvivalPoint {
            age: Duration::from_secs(seconds).try_into().ok(),
            probability,
            probes,
        };
        let curve = [(0, 0.99, 9.0), (10, 0.96, 0.0), (30, 0.5, 9.0), (50, 0.5, 0.0)].map(point);
        let text = chart(&curve).into_string();
        assert!(text.contains("0 to 50s") && text.contains("almost always last 30s"), "{text}");
        assert_eq!(chart(&curve[3..]).into_string(), "");
    }
}
