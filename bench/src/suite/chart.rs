//! Bar charts of ratios, as SVG.

use std::path::Path;

use anyhow::Result;
use plotters::prelude::*;

use super::figure;

/// A label, a ratio, and an optional target.
pub(super) type Bar = (String, f64, Option<f64>);

/// Draws a bar chart. Bars start at 1 on a logarithmic axis, and a bar to the right means that
/// Ordino is faster.
pub(super) fn ratios(path: &Path, title: &str, bars: &[Bar]) -> Result<()> {
    const MET: RGBColor = RGBColor(0x2b, 0x6c, 0xb0);
    const MISSED: RGBColor = RGBColor(0xdd, 0x6b, 0x20);
    path.parent().map(std::fs::create_dir_all).transpose()?;
    let area = SVGBackend::new(path, (860, 80 + 24 * bars.len() as u32)).into_drawing_area();
    area.fill(&WHITE)?;
    let values = || bars.iter().flat_map(|(_, ratio, target)| [*ratio, target.unwrap_or(1.0)]);
    let (least, most) = (values().fold(1.0, f64::min) / 1.5, values().fold(1.0, f64::max) * 3.0);
    let marks = [0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0];
    let marks = marks.into_iter().filter(|mark| (least..most).contains(mark)).collect();
    let mut chart = ChartBuilder::on(&area)
        .caption(title, ("sans-serif", 18))
        .margin(10)
        .x_label_area_size(24)
        .y_label_area_size(300)
        .build_cartesian_2d(
            (least..most).log_scale().with_key_points(marks),
            (0..bars.len() - 1).into_segmented(),
        )?;
    let label = |at: &SegmentValue<usize>| match at {
        SegmentValue::CenterOf(row) => {
            bars.iter().rev().nth(*row).map_or(String::new(), |bar| bar.0.clone())
        }
        _ => String::new(),
    };
    chart
        .configure_mesh()
        .disable_y_mesh()
        // `max_light_lines(0)` would also hide these lines, but then drawing a logarithmic axis never finishes.
        .light_line_style(TRANSPARENT)
        .label_style(("sans-serif", 15))
        .y_labels(bars.len())
        .y_label_formatter(&label)
        .x_label_formatter(&|ratio| format!("{ratio}×"))
        .draw()?;

    for (row, &(_, ratio, target)) in bars.iter().rev().enumerate() {
        let [low, high] = [row, row + 1].map(SegmentValue::Exact);
        let colour = if ratio >= target.unwrap_or(1.0) { MET } else { MISSED };
        let mut bar = Rectangle::new([(1.0, low.clone()), (ratio, high.clone())], colour.filled());
        bar.set_margin(4, 4, 0, 0);
        chart.draw_series([bar])?;
        chart.draw_series(
            target.map(|at| PathElement::new([(at, low), (at, high)], BLACK.stroke_width(2))),
        )?;
        let beside = (ratio.max(target.unwrap_or(1.0)).max(1.0), SegmentValue::CenterOf(row));
        chart
            .draw_series([EmptyElement::at(beside)
                + Text::new(figure(ratio) + "×", (6, -6), ("sans-serif", 15))])?;
    }
    Ok(area.present()?)
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_chart_shows_every_label_and_ratio() {
        let folder = tempfile::tempdir().unwrap();
        let bars =
            [("ahead", 140.0, Some(100.0)), ("behind", 0.2, Some(1.0)), ("level", 1.0, None)];
        let (path, bars) = (
            folder.path().join("charts/it.svg"),
            bars.map(|(label, ratio, target)| (label.into(), ratio, target)),
        );
        super::ratios(&path, "title", &bars).unwrap();
        let svg = std::fs::read_to_string(path).unwrap();
        for text in ["title", "ahead", "behind", "level", "140×", "0.200×"] {
            assert!(svg.contains(text), "{text}");
        }
    }
}
