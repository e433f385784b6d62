//! Draws named series on a pair of axes, as SVG.

use plotters::{
    coord::types::RangedCoordf64,
    prelude::*,
    style::text_anchor::{HPos, Pos, VPos},
};

use crate::text::human;

pub type Drawn<T> = Result<T, DrawingAreaErrorKind<std::io::Error>>;
type Pixel = (i32, i32);
type Context<'a, 'b> =
    ChartContext<'a, SVGBackend<'b>, Cartesian2d<RangedCoordf64, RangedCoordf64>>;

const INK: RGBColor = RGBColor(0x59, 0x63, 0x6e);
const GRID: RGBColor = RGBColor(0xe6, 0xea, 0xee);
/// In pixels.
const FONT_SIZE: i32 = 16;
const LINE_HEIGHT: i32 = 15;
const LETTER_WIDTH: i32 = 8;

pub struct Chart {
    pub size: (u32, u32),
    pub x: Axis,
    pub y: Axis,
    pub series: Vec<Series>,
}

pub struct Axis {
    title: &'static str,
    logarithmic: bool,
    /// As drawn: on a logarithmic axis, powers of ten.
    range: (f64, f64),
}

pub struct Series {
    /// Written beside the last point, unless it is empty.
    pub name: String,
    pub color: RGBColor,
    pub mark: Mark,
    pub points: Vec<(f64, f64)>,
}

#[derive(Clone, Copy)]
pub enum Mark {
    Dot,
    Line,
    /// One unit wide, from zero.
    Bar,
}

impl Axis {
    /// Stands for zero on a logarithmic axis.
    const FLOOR: f64 = 0.1;

    pub fn linear(title: &'static str, from: f64, to: f64) -> Self {
        Self { title, logarithmic: false, range: (from, if to > from { to } else { from + 1.0 }) }
    }

    pub fn logarithmic(title: &'static str, from: f64, to: f64) -> Self {
        let from = from.max(Self::FLOOR).log10();
        Self { title, logarithmic: true, range: (from, to.log10().max(from + 1.0)) }
    }

    fn position(&self, value: f64) -> f64 {
        if self.logarithmic { value.max(Self::FLOOR).log10() } else { value }
    }

    /// At most this many. On a logarithmic axis that leaves one for each power of ten.
    fn ticks(&self) -> usize {
        if self.logarithmic { (self.range.1 - self.range.0) as usize + 1 } else { 7 }
    }

    fn label(&self, position: f64) -> String {
        let value = match self.logarithmic {
            true if position < 0.0 => 0.0,
            true => 10f64.powf(position).round(),
            false => (position.abs() * 1e4).round() / 1e4,
        };
        match value {
            1e6.. => format!("{}M", value / 1e6),
            1e4.. => format!("{}k", value / 1e3),
            1e3.. => human::count(value as u64),
            _ => value.to_string(),
        }
    }
}

impl Chart {
    pub fn to_svg(&self) -> Drawn<String> {
        let mut svg = String::new();
        self.draw(&SVGBackend::with_string(&mut svg, self.size).into_drawing_area())?;
        Ok(svg)
    }

    fn draw(&self, area: &DrawingArea<SVGBackend<'_>, plotters::coord::Shift>) -> Drawn<()> {
        let Self { x, y, series, .. } = self;
        let longest_name = series.iter().map(|series| series.name.len()).max().unwrap_or(0);
        area.fill(&WHITE)?;
        let mut context = ChartBuilder::on(area)
            .margin_top(20)
            .margin_left(8)
            .margin_right(20 + LETTER_WIDTH * longest_name as i32)
            .x_label_area_size(44)
            .y_label_area_size(if y.title.is_empty() { 48 } else { 64 })
            .build_cartesian_2d(x.range.0..x.range.1, y.range.0..y.range.1)?;
        (context.configure_mesh())
            .max_light_lines(0)
            .bold_line_style(GRID)
            .axis_style(INK)
            .label_style(font(&INK))
            .x_desc(x.title)
            .y_desc(y.title)
            .x_labels(x.ticks())
            .y_labels(y.ticks())
            .x_label_formatter(&|&at| x.label(at))
            .y_label_formatter(&|&at| y.label(at))
            .draw()?;
        // The first series ends up on top.
        series.iter().rev().try_for_each(|series| self.draw_series(&mut context, series))?;
        for (series, point, label) in self.labels(&context) {
            let leader = vec![point, (label.0 - 4, label.1)];
            area.draw(&PathElement::new(leader, series.color.mix(0.4)))?;
            let style = font(&series.color).pos(Pos::new(HPos::Left, VPos::Center));
            area.draw(&Text::new(series.name.as_str(), label, style))?;
        }
        area.present()
    }

    fn position(&self, &(x, y): &(f64, f64)) -> (f64, f64) {
        (self.x.position(x), self.y.position(y))
    }

    fn draw_series(&self, context: &mut Context, series: &Series) -> Drawn<()> {
        let (points, color) =
            (series.points.iter().map(|point| self.position(point)), series.color);
        let bar = |(x, y)| Rectangle::new([(x - 0.5, 0.0), (x + 0.5, y)], color.filled());
        match series.mark {
            Mark::Line if series.points.len() > 1 => {
                context.draw_series(LineSeries::new(points, color.stroke_width(2)))
            }
            Mark::Line | Mark::Dot => {
                context.draw_series(points.map(|at| Circle::new(at, 5, color.filled())))
            }
            Mark::Bar => context.draw_series(points.filter(|&(_, y)| y != 0.0).map(bar)),
        }?;
        Ok(())
    }

    /// Each named series, the pixel of its last point, and a place for its name that is clear of
    /// the other names.
    fn labels(&self, context: &Context) -> Vec<(&Series, Pixel, Pixel)> {
        let named = self.series.iter().filter(|series| !series.name.is_empty());
        let mut labels: Vec<_> = named
            .filter_map(|series| {
                let point = context.backend_coord(&self.position(series.points.last()?));
                Some((series, point, (point.0 + 18, point.1)))
            })
            .collect();
        labels.sort_by_key(|(_, point, _)| -point.1);
        // Names are pushed up from the lowest on, and back down from the top edge.
        let mut limit = i32::MAX;
        for direction in [-1, 1] {
            for next in 0..labels.len() {
                let (placed, rest) = labels.split_at_mut(next);
                let (series, _, label) = &mut rest[0];
                label.1 = if direction < 0 { label.1.min(limit) } else { label.1.max(limit) };
                let width = |series: &Series| LETTER_WIDTH * series.name.len() as i32;
                while placed.iter().any(|(other, _, at)| {
                    (at.1 - label.1).abs() < LINE_HEIGHT
                        && (-width(other)..width(series)).contains(&(at.0 - label.0))
                }) {
                    label.1 += direction;
                }
            }
            labels.reverse();
            limit = LINE_HEIGHT / 2;
        }
        labels
    }
}

fn font(color: &RGBColor) -> TextStyle<'static> {
    ("sans-serif", FONT_SIZE).into_font().color(color)
}
