//! Line and bar charts, as SVG that stands alone.

use super::html::escape;

const WIDTH: f64 = 640.0;
const LINES_HEIGHT: f64 = 260.0;
const BAR_HEIGHT: f64 = 20.0;
const MARGIN: f64 = 12.0;

/// About the widest that a label's characters are on average.
const CHARACTER_WIDTH: f64 = 7.0;
const LABEL_CHARACTERS_MAX: usize = 36;

/// A line with more points than this has no dots.
const DOTS_MAX: usize = 14;

/// Okabe and Ito's, which colour-blind readers can tell apart.
const COLOURS: [&str; 7] = [
    "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9", "#555555",
];

type Line = (String, Vec<(f64, f64)>);

#[derive(Clone, Debug)]
pub struct Chart {
    pub title: String,
    x: Axis,
    legend: Vec<String>,
    body: Body,
}

#[derive(Clone, Debug)]
enum Body {
    Lines(Axis, Vec<Line>),
    Bars(Vec<Bar>),
}

#[derive(Clone, Debug)]
pub struct Bar {
    pub label: String,
    /// Laid end to end, in the order of the legend.
    pub parts: Vec<f64>,
    /// What stands after it.
    pub note: String,
}

#[derive(Clone, Copy, Debug)]
pub struct Axis {
    title: &'static str,
    is_log: bool,
    format: fn(f64) -> String,
}

/// An axis that is fitted to its values, and laid between two coordinates.
struct Scale {
    axis: Axis,
    ticks: Vec<f64>,
    from: f64,
    to: f64,
}

impl Axis {
    pub fn linear(title: &'static str, format: fn(f64) -> String) -> Self {
        let is_log = false;
        Self {
            title,
            is_log,
            format,
        }
    }

    pub fn log(title: &'static str, format: fn(f64) -> String) -> Self {
        let is_log = true;
        Self {
            title,
            is_log,
            format,
        }
    }

    fn fit(self, values: impl Iterator<Item = f64>, from: f64, to: f64) -> Scale {
        let values = values.filter(|value| (1e-9..1e18).contains(value));
        let range = values.fold(None, |range, value| {
            let (low, high) = range.unwrap_or((value, value));
            Some((value.min(low), value.max(high)))
        });
        let (low, high): (f64, f64) = range.unwrap_or((1.0, 1.0));
        let ticks = if self.is_log {
            let first = low.log10().floor() as i32;
            let last = (high.log10().ceil() as i32).max(first + 1);
            (first..=last).map(|power| 10f64.powi(power)).collect()
        } else {
            let unit = 10f64.powf((high / 5.0).log10().floor());
            let mut steps = [1.0, 2.0, 5.0].into_iter().map(|times| times * unit);
            let step = steps.find(|step| high / step <= 5.0).unwrap_or(10.0 * unit);
            (0..=(high / step).ceil() as u32)
                .map(|tick| f64::from(tick) * step)
                .collect()
        };
        Scale {
            axis: self,
            ticks,
            from,
            to,
        }
    }
}

impl Scale {
    fn place(&self, value: f64) -> f64 {
        let (low, high) = (self.ticks[0], self.ticks[self.ticks.len() - 1]);
        let along = |value: f64| if self.axis.is_log { value.ln() } else { value };
        let share = (along(value.clamp(low, high)) - along(low)) / (along(high) - along(low));
        (10.0 * (self.from + share * (self.to - self.from))).round() / 10.0
    }

    /// A tick's value, without the zeros that end a decimal.
    fn label(&self, tick: f64) -> String {
        let text = (self.axis.format)(tick);
        let end = text.find(|c: char| !c.is_ascii_digit() && c != '.');
        match text.split_at(end.unwrap_or(text.len())) {
            ("0", _) => "0".to_owned(),
            (number, unit) if number.contains('.') => {
                number
                    .trim_end_matches('0')
                    .trim_end_matches('.')
                    .to_owned()
                    + unit
            }
            _ => text,
        }
    }
}

impl Chart {
    pub fn lines(title: String, x: Axis, y: Axis, lines: Vec<Line>) -> Self {
        Self {
            title,
            x,
            legend: lines.iter().map(|(label, _)| label.clone()).collect(),
            body: Body::Lines(y, lines),
        }
    }

    pub fn bars(title: String, x: Axis, legend: &[&str], bars: Vec<Bar>) -> Self {
        Self {
            title,
            x,
            legend: legend.iter().map(|&label| label.to_owned()).collect(),
            body: Body::Bars(bars),
        }
    }

    pub fn svg(&self) -> String {
        let mut marks = text(
            MARGIN,
            22.0,
            "font-size=\"15\" font-weight=\"600\"",
            &self.title,
        );
        let top = self.draw_legend(&mut marks) + 16.0;
        let (x, bottom, data) = match &self.body {
            Body::Lines(y, lines) => self.draw_lines(*y, lines, top),
            Body::Bars(bars) => self.draw_bars(bars, top),
        };
        let middle = "text-anchor=\"middle\"";
        for &tick in &x.ticks {
            marks += &rule(x.place(tick), top, x.place(tick), bottom);
            marks += &text(x.place(tick), bottom + 16.0, middle, &x.label(tick));
        }
        marks += &text(x.from.midpoint(x.to), bottom + 36.0, middle, self.x.title);
        let height = bottom + 36.0 + MARGIN;
        format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" role=\"img\" aria-label=\"{}\" \
             width=\"{WIDTH}\" height=\"{height}\" viewBox=\"0 0 {WIDTH} {height}\" \
             font-family=\"sans-serif\" font-size=\"12\" fill=\"#1d2430\">\n\
             <rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n{marks}{data}</svg>\n",
            escape(&self.title)
        )
    }

    /// Says how far down it reaches.
    fn draw_legend(&self, marks: &mut String) -> f64 {
        let (mut x, mut y) = (WIDTH, 26.0);
        for (place, label) in self.legend.iter().enumerate() {
            let width = 24.0 + width_of(label);
            if x + width > WIDTH {
                (x, y) = (MARGIN, y + 18.0);
            }
            *marks += &block(x, y - 10.0, 11.0, 11.0, place);
            *marks += &text(x + 16.0, y, "", &shortened(label));
            x += width;
        }
        y
    }

    fn draw_lines(&self, y: Axis, lines: &[Line], top: f64) -> (Scale, f64, String) {
        let (bottom, points) = (top + LINES_HEIGHT, || {
            lines.iter().flat_map(|(_, points)| points)
        });
        let x = self
            .x
            .fit(points().map(|point| point.0), 84.0, WIDTH - 36.0);
        let y = y.fit(points().map(|point| point.1), bottom, top);
        let turned = "text-anchor=\"middle\" transform=\"rotate(-90)\"";
        let mut marks = text(-top.midpoint(bottom), 20.0, turned, y.axis.title);
        for &tick in &y.ticks {
            marks += &rule(x.from, y.place(tick), x.to, y.place(tick));
            marks += &text(
                x.from - 6.0,
                y.place(tick) + 4.0,
                "text-anchor=\"end\"",
                &y.label(tick),
            );
        }
        for (place, (_, points)) in lines.iter().enumerate() {
            let (colour, placed) = (
                colour(place),
                points.iter().map(|it| (x.place(it.0), y.place(it.1))),
            );
            let path: String = placed.clone().map(|(x, y)| format!("{x},{y} ")).collect();
            marks += &format!(
                "<polyline points=\"{path}\" fill=\"none\" stroke=\"{colour}\" \
                 stroke-width=\"2\"/>\n"
            );
            for (x, y) in placed.filter(|_| points.len() <= DOTS_MAX) {
                marks += &format!("<circle cx=\"{x}\" cy=\"{y}\" r=\"3.5\" fill=\"{colour}\"/>\n");
            }
        }
        (x, bottom, marks)
    }

    fn draw_bars(&self, bars: &[Bar], top: f64) -> (Scale, f64, String) {
        let widest =
            |of: fn(&Bar) -> &String| bars.iter().map(|bar| width_of(of(bar))).fold(0.0, f64::max);
        let (left, right) = (
            widest(|bar| &bar.label) + 2.0 * MARGIN,
            widest(|bar| &bar.note) + MARGIN,
        );
        let x = self.x.fit(
            bars.iter().map(|bar| bar.parts.iter().sum()),
            left,
            WIDTH - right.max(36.0),
        );
        let mut marks = String::new();
        for (row, bar) in bars.iter().enumerate() {
            let (y, mut end) = (top + row as f64 * BAR_HEIGHT, 0.0);
            marks += &text(
                left - 6.0,
                y + 14.0,
                "text-anchor=\"end\"",
                &shortened(&bar.label),
            );
            for (place, part) in bar.parts.iter().enumerate() {
                let start = x.place(end);
                end += part.max(0.0);
                marks += &block(
                    start,
                    y + 3.0,
                    x.place(end) - start,
                    BAR_HEIGHT - 6.0,
                    place,
                );
            }
            marks += &text(x.place(end) + 5.0, y + 14.0, "", &bar.note);
        }
        (x, top + bars.len() as f64 * BAR_HEIGHT, marks)
    }
}

fn colour(place: usize) -> &'static str {
    COLOURS[place % COLOURS.len()]
}

fn shortened(label: &str) -> String {
    match label.char_indices().nth(LABEL_CHARACTERS_MAX) {
        Some((end, _)) => format!("{}…", &label[..end]),
        None => label.to_owned(),
    }
}

fn width_of(label: &str) -> f64 {
    shortened(label).chars().count() as f64 * CHARACTER_WIDTH
}

fn text(x: f64, y: f64, attributes: &str, words: &str) -> String {
    format!(
        "<text x=\"{x:.1}\" y=\"{y:.1}\" {attributes}>{}</text>\n",
        escape(words)
    )
}

fn rule(x1: f64, y1: f64, x2: f64, y2: f64) -> String {
    format!("<path d=\"M{x1} {y1}L{x2} {y2}\" stroke=\"#dde1e7\"/>\n")
}

fn block(x: f64, y: f64, width: f64, height: f64, place: usize) -> String {
    let colour = colour(place);
    format!(
        "<rect x=\"{x}\" y=\"{y}\" width=\"{width:.1}\" height=\"{height}\" fill=\"{colour}\"/>\n"
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::output::words;

    #[test]
    fn an_axis_has_round_ticks_that_hold_every_value() {
        let labels = |axis: Axis, values: &[f64]| {
            let scale = axis.fit(values.iter().copied(), 0.0, 100.0);
            assert!(
                values
                    .iter()
                    .all(|&value| (0.0..=100.0).contains(&scale.place(value)))
            );
            Vec::from_iter(scale.ticks.iter().map(|&tick| scale.label(tick))).join(" ")
        };
        let (linear, log) = (Axis::linear("", words::short), Axis::log("", words::short));
        assert_eq!(labels(linear, &[30.0, 2100.0]), "0 500 1k 1.5k 2k 2.5k");
        assert_eq!(labels(log, &[0.0, 30.0, 2100.0]), "10 100 1k 10k");
        assert_eq!(labels(log, &[100.0]), "100 1k");
        assert_eq!(labels(log, &[]), "1 10");
    }
}
