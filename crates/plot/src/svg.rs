//! The few SVG shapes that the pictures need. A hint shows when the pointer rests on one.

use std::fmt::Write;

#[derive(Clone, Copy)]
pub enum Anchor {
    Start,
    Middle,
    End,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rectangle {
    pub corner: [f64; 2],
    pub size: [f64; 2],
}

pub struct Svg {
    text: String,
    /// The colour of labels.
    ink: &'static str,
}

/// For the text of XML and HTML, and for attributes in double quotes.
pub fn escaped(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
}

/// The mean width of a character, to judge whether a label fits.
pub const CHARACTER_WIDTH: f64 = 7.4;

/// From idle to full. Lightness falls all the way, so it reads in grey too.
const HEAT: [[f64; 3]; 4] = [
    [226.0, 232.0, 240.0],
    [253.0, 204.0, 110.0],
    [240.0, 110.0, 50.0],
    [160.0, 15.0, 35.0],
];

/// The colour for a share from 0 to 1.
pub fn heat(share: f64) -> String {
    let position = share * (HEAT.len() - 1) as f64;
    let below = (position as usize).min(HEAT.len() - 2);
    let [red, green, blue] = std::array::from_fn(|channel| {
        let low = HEAT[below][channel];
        (low + (HEAT[below + 1][channel] - low) * (position - below as f64)) as u8
    });
    format!("#{red:02x}{green:02x}{blue:02x}")
}

pub fn percent(share: f64) -> String {
    format!("{:.0}%", 100.0 * share)
}

/// With about four significant digits.
pub fn rounded(value: f64) -> String {
    if value == 0.0 {
        return "0".into();
    }
    let decimals = (3.0 - value.log10().floor()).clamp(0.0, 12.0) as usize;
    format!("{value:.decimals$}")
}

fn points(corners: &[[f64; 2]]) -> String {
    let pairs: Vec<_> = corners
        .iter()
        .map(|[x, y]| format!("{x:.1},{y:.1}"))
        .collect();
    pairs.join(" ")
}

impl Svg {
    /// A white picture with its title at the top.
    pub fn new([width, height]: [f64; 2], title: &str) -> Self {
        let text = format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 {width} {height}\" width=\"{width}\" \
             role=\"img\" font-family=\"sans-serif\" font-size=\"13\">\n<title>{}</title>\n\
             <rect width=\"{width}\" height=\"{height}\" fill=\"white\"/>\n",
            escaped(title)
        );
        let mut svg = Self { text, ink: "black" };
        svg.text([width / 2.0, 22.0], Anchor::Middle, title);
        svg
    }

    /// A picture within a page, whose background, font and colour of text it takes.
    pub fn inline([width, height]: [f64; 2], title: &str) -> Self {
        let label = escaped(title);
        Self {
            text: format!(
                r#"<svg viewBox="0 0 {width} {height}" width="{width}" role="img" aria-label="{label}">"#
            ),
            ink: "currentColor",
        }
    }

    /// Up to [`Self::end_seamless`], rectangles that touch have no seam between them.
    pub fn start_seamless(&mut self) {
        self.text += r#"<g shape-rendering="crispEdges">"#;
    }

    pub fn end_seamless(&mut self) {
        self.text += "</g>";
    }

    fn element(&mut self, tag: &str, attributes: &str, content: &str) {
        let _ = writeln!(self.text, "<{tag} {attributes}>{content}</{tag}>");
    }

    fn shape(&mut self, tag: &str, attributes: &str, hint: &str) {
        match hint {
            "" => self.element(tag, attributes, ""),
            _ => self.element(
                tag,
                attributes,
                &format!("<title>{}</title>", escaped(hint)),
            ),
        }
    }

    pub fn text(&mut self, position: [f64; 2], anchor: Anchor, content: &str) {
        self.coloured_text(position, anchor, self.ink, content);
    }

    pub fn coloured_text(&mut self, [x, y]: [f64; 2], anchor: Anchor, colour: &str, content: &str) {
        let anchor = match anchor {
            Anchor::Start => "start",
            Anchor::Middle => "middle",
            Anchor::End => "end",
        };
        let attributes = format!(r#"x="{x:.1}" y="{y:.1}" text-anchor="{anchor}" fill="{colour}""#);
        self.element("text", &attributes, &escaped(content));
    }

    pub fn line(&mut self, corners: &[[f64; 2]], colour: &str, width: f64) {
        let style = format!(r#"fill="none" stroke="{colour}" stroke-width="{width:.1}""#);
        self.shape(
            "polyline",
            &format!(r#"points="{}" {style}"#, points(corners)),
            "",
        );
    }

    pub fn dashed_line(&mut self, corners: &[[f64; 2]], colour: &str) {
        let style = format!(r#"fill="none" stroke="{colour}" stroke-dasharray="6 4""#);
        self.shape(
            "polyline",
            &format!(r#"points="{}" {style}"#, points(corners)),
            "",
        );
    }

    pub fn circle(&mut self, [x, y]: [f64; 2], radius: f64, fill: &str, hint: &str) {
        let attributes = format!(r#"cx="{x:.1}" cy="{y:.1}" r="{radius:.1}" fill="{fill}""#);
        self.shape("circle", &attributes, hint);
    }

    pub fn polygon(&mut self, corners: &[[f64; 2]], fill: &str, hint: &str) {
        let attributes = format!(
            r##"points="{}" fill="{fill}" stroke="#334155""##,
            points(corners)
        );
        self.shape("polygon", &attributes, hint);
    }

    pub fn rectangle(&mut self, area: Rectangle, fill: &str, outline: &str, hint: &str) {
        let Rectangle {
            corner: [x, y],
            size: [width, height],
        } = area;
        let attributes = format!(
            r#"x="{x:.2}" y="{y:.2}" width="{width:.2}" height="{height:.2}" fill="{fill}" stroke="{outline}""#
        );
        self.shape("rect", &attributes, hint);
    }

    /// The colours of [`heat`] as a bar that starts at this corner.
    pub fn heat_legend(&mut self, [x, y]: [f64; 2]) {
        const STEPS: u32 = 20;
        const STEP_WIDTH: f64 = 8.0;
        self.text([x, y + 11.0], Anchor::Start, "idle");
        let left = x + 32.0;
        for step in 0..=STEPS {
            let area = Rectangle {
                corner: [left + STEP_WIDTH * f64::from(step), y],
                size: [STEP_WIDTH, 12.0],
            };
            self.rectangle(area, &heat(f64::from(step) / f64::from(STEPS)), "none", "");
        }
        let right = left + STEP_WIDTH * f64::from(STEPS + 1);
        self.text([right + 6.0, y + 11.0], Anchor::Start, "full");
    }

    pub fn finish(self) -> String {
        self.text + "</svg>\n"
    }
}
