//! The Prometheus text format, written by the exporter's formatter as each series is read.
//!
//! There is no recorder: one takes hundreds of bytes and several microseconds for a series, and
//! 10,000 servers have over 100,000 series.

use std::fmt::Display;

use metrics::{Key, Label};
use metrics_exporter_prometheus::{
    LabelSet,
    formatting::{write_help_line, write_metric_line, write_type_line},
};

use crate::{
    admin::response::{Gone, Writer},
    meter::{BUCKETS, Spread},
};

type Labels<'a> = &'a [(&'static str, &'a str)];

#[derive(Clone, Copy)]
pub enum Kind {
    Counter,
    Gauge,
    Histogram,
}

pub struct Exposition {
    writer: Writer,
    name: &'static str,
    /// Not yet with the writer: a family's `HELP` and `TYPE` wait here until it has a series.
    text: String,
}

impl Exposition {
    pub fn new(writer: Writer) -> Self {
        Self {
            writer,
            name: "",
            text: String::new(),
        }
    }

    /// The series that follow belong to this family.
    pub fn family(&mut self, kind: Kind, name: &'static str, help: &str) {
        self.name = name;
        let kind = match kind {
            Kind::Counter => "counter",
            Kind::Gauge => "gauge",
            Kind::Histogram => "histogram",
        };
        self.text.clear();
        write_help_line(&mut self.text, name, None, None, help);
        write_type_line(&mut self.text, name, None, None, kind);
    }

    pub async fn sample(&mut self, labels: Labels<'_>, value: u64) -> Result<(), Gone> {
        self.line(None, &self.label_set(labels), None, value);
        self.writer.pace().await
    }

    /// Series that differ in one more label, `key`, whose values are our own plain words.
    pub async fn samples(
        &mut self,
        labels: Labels<'_>,
        key: &'static str,
        values: impl IntoIterator<Item = (&'static str, u64)>,
    ) -> Result<(), Gone> {
        let labels = self.label_set(labels);
        for (word, value) in values {
            self.line(None, &labels, Some((key, word)), value);
        }
        self.writer.pace().await
    }

    /// A value that need not be whole.
    pub fn fraction(&mut self, value: f64) {
        self.line(None, &self.label_set(&[]), None, value);
    }

    pub async fn histogram(&mut self, labels: Labels<'_>, spread: &Spread) -> Result<(), Gone> {
        let labels = self.label_set(labels);
        let seconds = |micros: u64| micros as f64 / 1e6;
        let bounds = BUCKETS.iter().map(|&bound| seconds(bound).to_string());
        let mut count = 0;
        for (bound, bucket) in bounds.chain(["+Inf".into()]).zip(spread.buckets) {
            count += bucket;
            self.line(Some("bucket"), &labels, Some(("le", &bound)), count);
        }
        self.line(Some("sum"), &labels, None, seconds(spread.micros));
        self.line(Some("count"), &labels, None, count);
        self.writer.pace().await
    }

    pub async fn finish(self) -> Result<(), Gone> {
        self.writer.finish().await
    }

    fn line(
        &mut self,
        suffix: Option<&'static str>,
        labels: &LabelSet,
        last: Option<(&'static str, &str)>,
        value: impl Display,
    ) {
        write_metric_line(&mut self.text, self.name, suffix, labels, last, value, None);
        self.writer.text(&self.text);
        self.text.clear();
    }

    fn label_set(&self, labels: Labels<'_>) -> LabelSet {
        // The exporter takes a backslash before a quote or a backslash for an escape already made.
        let label =
            |&(key, value): &(&'static str, &str)| Label::new(key, value.replace('\\', r"\\"));
        let key = Key::from_parts(self.name, labels.iter().map(label).collect::<Vec<_>>());
        LabelSet::from_key_and_global(&key, &Default::default())
    }
}
