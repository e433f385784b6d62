//! A small bar chart, as SVG.

use maud::{Markup, Render, html};

/// A chart has at least this many slots, and up to this many bars are each named. The style sheet has as
/// many columns.
const MIN_SLOTS: usize = 12;
/// With more bars than this, gaps between them would be thinner than a pixel.
const MAX_WITH_GAPS: usize = 120;

pub struct Chart<'a> {
    pub title: &'a str,
    /// The caption of the horizontal axis.
    pub axis: &'a str,
    /// Each bar's name and value.
    pub bars: Vec<(String, f64)>,
    /// A level to compare the bars with.
    pub mark: Option<f64>,
    pub label: fn(f64) -> String,
}

impl Render for Chart<'_> {
    fn render(&self) -> Markup {
        let highest = self.bars.iter().map(|bar| bar.1).fold(0.0, f64::max);
        let top = highest.max(self.mark.unwrap_or(0.0)).max(f64::MIN_POSITIVE);
        let y = |value: f64| 100.0 - 95.0 * value / top;
        let slots = self.bars.len().max(MIN_SLOTS);
        let width = if slots > MAX_WITH_GAPS { 1.0 } else { 0.8 };
        let outline = |(x, (_, value)): (usize, &(String, f64))| {
            format!("M{x} 100V{:.1}h{width}V100", y(*value))
        };
        let bars = || self.bars.iter().enumerate();
        html! {
            figure {
                h2 {
                    (self.title)
                    @if highest > 0.0 { small { "up to " ((self.label)(highest)) } }
                }
                svg role="img" aria-label=(self.title) viewBox={ "0 0 " (slots) " 100" }
                    preserveAspectRatio="none" {
                    @if slots > MAX_WITH_GAPS {
                        // One path, so that thousands of bars are one element.
                        path.bars d=(bars().map(outline).collect::<String>()) {}
                    } @else {
                        @for bar @ (_, (name, value)) in bars() {
                            path.bars d=(outline(bar)) { title { (name) ": " ((self.label)(*value)) } }
                        }
                    }
                    @if let Some(mark) = self.mark {
                        path.mark d=(format!("M0 {:.1}H{slots}", y(mark))) {}
                    }
                }
                @if slots == MIN_SLOTS {
                    div.names.each { @for (name, _) in &self.bars { span { (name) } } }
                } @else if let [(first, _), .., (last, _)] = &self.bars[..] {
                    div.names.ends { span { (first) } span { (last) } }
                }
                figcaption {
                    (self.axis)
                    @if let Some(mark) = self.mark { span { "dashes: " ((self.label)(mark)) } }
                }
            }
        }
    }
}
