//! A small bar chart, as SVG.

use maud::{Markup, Render, html};

/// Bars are never wider than with this many.
const MIN_SLOTS: usize = 12;
/// With more bars than this, gaps between them would be thinner than a pixel.
const MAX_WITH_GAPS: usize = 120;

pub struct Chart<'a> {
    pub title: &'a str,
    /// What the bars stand for.
    pub axis: &'a str,
    pub values: Vec<f64>,
    /// A level to compare the bars with.
    pub mark: Option<f64>,
    pub label: fn(f64) -> String,
}

impl Render for Chart<'_> {
    fn render(&self) -> Markup {
        let highest = self.values.iter().copied().fold(0.0, f64::max);
        let top = highest.max(self.mark.unwrap_or(0.0)).max(f64::MIN_POSITIVE);
        let y = |value: f64| 100.0 - 95.0 * value / top;
        let slots = self.values.len().max(MIN_SLOTS);
        let width = if slots > MAX_WITH_GAPS { 1.0 } else { 0.8 };
        // One path, so that thousands of bars are one element.
        let bars = self.values.iter().enumerate();
        let bars: String =
            bars.map(|(x, &v)| format!("M{x} 100V{:.1}h{width}V100", y(v))).collect();
        html! {
            figure {
                h2 {
                    (self.title)
                    @if highest > 0.0 { small { "up to " ((self.label)(highest)) } }
                }
                svg role="img" aria-label=(self.title) viewBox={ "0 0 " (slots) " 100" }
                    preserveAspectRatio="none" {
                    path.bars d=(bars) {}
                    @if let Some(mark) = self.mark {
                        path.mark d=(format!("M0 {:.1}H{slots}", y(mark))) {}
                    }
                }
                figcaption {
                    (self.axis)
                    @if let Some(mark) = self.mark { span { "dashes: " ((self.label)(mark)) } }
                }
            }
        }
    }
}
