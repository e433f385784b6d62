//! One self-contained HTML page of a comparison.

mod chart;
mod plots;

use maud::{DOCTYPE, Markup, PreEscaped, html};

use self::{chart::Drawn, plots::Plots};
use super::{Comparison, Outcome};

pub fn page(comparison: &Comparison) -> Drawn<String> {
    let plots = Plots::new(comparison);
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { "chunkherd simulate: " (comparison.traffic) }
                style { (PreEscaped(include_str!("style.css"))) }
            }
            body {
                h1 { "chunkherd simulate" }
                p { (comparison.caption()) }
                (figure("Balance against downloads", plots.balance_against_downloads()?))
                (table(comparison))
                (figure("Peak load over time", plots.peak_over_time()?))
                (figure("Queries per chunk in the last epoch", plots.queries_per_chunk()?))
                @for outcome in &comparison.outcomes {
                    h2 { (outcome.name) }
                    div.row {
                        (figure("Queries per worker", plots.queries_per_worker(outcome)?))
                        (figure("Fetches and drops per worker", plots.fetches_and_drops(outcome)?))
                        (figure("Copies per chunk at the last epoch", plots.copies_per_chunk(outcome)?))
                    }
                }
            }
        }
    };
    Ok(page.into_string())
}

/// The plots hold no text from outside, so they go in as they are.
fn figure(caption: &str, svg: String) -> Markup {
    html! { figure { figcaption { (caption) } (PreEscaped(svg)) } }
}

fn table(comparison: &Comparison) -> Markup {
    html! {
        div.scroll {
            table {
                tr { @for heading in Outcome::HEADINGS { th { (heading.trim_start_matches('>')) } } }
                @for outcome in &comparison.outcomes {
                    tr { @for cell in outcome.cells() { td { (cell) } } }
                }
            }
        }
        dl { @for (columns, meaning) in comparison.legend() { dt { (columns) } dd { (meaning) } } }
    }
}
