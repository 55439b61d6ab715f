//! The Prometheus text format, written as each series is read.
//!
//! There is no recorder: one takes hundreds of bytes and several microseconds for a series, and
//! 10,000 servers have over 100,000 series. For the same reason labels are escaped only once.

use std::fmt::Display;

use metrics_exporter_prometheus::formatting::{
    sanitize_label_value, write_help_line, write_type_line,
};

use crate::{
    admin::response::{Gone, Writer},
    meter::{BUCKETS, HistogramReading},
};

/// Labels as they stand between a series' braces.
pub struct Labels(String);

impl Labels {
    pub fn new(pairs: &[(&str, &str)]) -> Self {
        let mut text = String::new();
        for (key, value) in pairs {
            // The exporter takes a backslash before a quote or a backslash for an escape already made.
            let value = sanitize_label_value(&value.replace('\\', r"\\"));
            let comma = if text.is_empty() { "" } else { "," };
            text.extend([comma, key, "=\"", &value, "\""]);
        }
        Self(text)
    }
}

#[derive(Clone, Copy)]
pub enum Kind {
    Counter,
    Gauge,
    Histogram,
    Summary,
}

pub struct Exposition {
    writer: Writer,
    name: &'static str,
    /// A family's `HELP` and `TYPE` wait here until it has a series.
    heading: String,
}

impl Exposition {
    pub fn new(writer: Writer) -> Self {
        Self {
            writer,
            name: "",
            heading: String::new(),
        }
    }

    /// The series that follow belong to this family.
    pub fn family(&mut self, kind: Kind, name: &'static str, help: &str) {
        self.name = name;
        let kind = match kind {
            Kind::Counter => "counter",
            Kind::Gauge => "gauge",
            Kind::Histogram => "histogram",
            Kind::Summary => "summary",
        };
        self.heading.clear();
        write_help_line(&mut self.heading, name, None, None, help);
        write_type_line(&mut self.heading, name, None, None, kind);
    }

    pub async fn sample(&mut self, labels: &[(&str, &str)], value: u64) -> Result<(), Gone> {
        self.labelled(&Labels::new(labels), value).await
    }

    pub async fn labelled(&mut self, labels: &Labels, value: u64) -> Result<(), Gone> {
        self.line("", labels, None, value);
        self.writer.pace().await
    }

    /// Series that differ in one more label, `key`, whose values are our own plain words.
    pub async fn samples(
        &mut self,
        labels: &Labels,
        key: &'static str,
        values: impl IntoIterator<Item = (&'static str, u64)>,
    ) -> Result<(), Gone> {
        for (word, value) in values {
            self.line("", labels, Some((key, word)), value);
        }
        self.writer.pace().await
    }

    /// A value that need not be whole.
    pub fn fraction(&mut self, value: f64) {
        self.line("", &Labels::new(&[]), None, value);
    }

    pub async fn ratio(&mut self, labels: &[(&str, &str)], value: f64) -> Result<(), Gone> {
        self.line("", &Labels::new(labels), None, value);
        self.writer.pace().await
    }

    pub async fn histogram(
        &mut self,
        labels: &[(&str, &str)],
        spread: &HistogramReading,
    ) -> Result<(), Gone> {
        let labels = Labels::new(labels);
        let bounds = BUCKETS.iter().map(|&bound| seconds(bound).to_string());
        let mut count = 0;
        for (bound, bucket) in bounds.chain(["+Inf".into()]).zip(spread.buckets) {
            count += bucket;
            self.line("_bucket", &labels, Some(("le", &bound)), count);
        }
        self.summary(&labels, spread.micros, count).await
    }

    /// The sum and the number of some durations.
    pub async fn summary(&mut self, labels: &Labels, micros: u64, count: u64) -> Result<(), Gone> {
        self.line("_sum", labels, None, seconds(micros));
        self.line("_count", labels, None, count);
        self.writer.pace().await
    }

    pub async fn finish(self) -> Result<(), Gone> {
        self.writer.finish().await
    }

    /// `last` follows other labels, and needs no escaping.
    fn line(
        &mut self,
        suffix: &str,
        labels: &Labels,
        last: Option<(&str, &str)>,
        value: impl Display,
    ) {
        let out = &mut self.writer;
        if !self.heading.is_empty() {
            out.text(&self.heading);
            self.heading.clear();
        }
        out.text(self.name);
        out.text(suffix);
        if !labels.0.is_empty() {
            out.text("{");
            out.text(&labels.0);
            if let Some((key, word)) = last {
                for piece in [",", key, "=\"", word, "\""] {
                    out.text(piece);
                }
            }
            out.text("}");
        }
        out.format(format_args!(" {value}\n"));
    }
}

fn seconds(micros: u64) -> f64 {
    micros as f64 / 1e6
}
