//! The JSON Schema of the file, for editors.

use serde_json::{Map, Value, json};

use super::{
    file::FILE,
    shape::{Absent, Key, Shape},
};

/// Names, types, ranges and defaults. Rules that span several keys are the reader's alone.
pub fn schema() -> Value {
    let mut schema = describe(&FILE);
    schema["$schema"] = "http://json-schema.org/draft-07/schema#".into();
    schema["title"] = "evenkeel configuration".into();
    schema
}

fn describe(shape: &Shape) -> Value {
    match *shape {
        Shape::Flag => json!({ "type": "boolean" }),
        Shape::Text => json!({ "type": "string" }),
        // Editors complete from `enum`; the pattern admits the other letter cases.
        Shape::Word(words) => {
            json!({ "type": "string", "anyOf": [{ "enum": words }, { "pattern": any_case(words) }] })
        }
        Shape::Count(min, max) => json!({ "type": "integer", "minimum": min, "maximum": max }),
        Shape::Percent => json!({ "type": "number", "exclusiveMinimum": 0, "maximum": 100 }),
        Shape::Time(_) => json!({ "type": "string", "pattern": r"^\s*[0-9].*[A-Za-z]\s*$" }),
        Shape::Size(min, max) => json!({
            "type": ["integer", "string"], "minimum": min, "maximum": max,
            "pattern": r"^\s*[0-9.]+\s*(([KMGTkmgt][Ii]?)?[Bb])?\s*$",
        }),
        Shape::Status => json!({
            "type": ["integer", "string"], "minimum": 100, "maximum": 599,
            "pattern": r"^\s*[1-5]([Xx]{2}|[0-9]{2}(\s*-\s*[1-5][0-9]{2})?)\s*$",
        }),
        Shape::List(item) => {
            let item = describe(item);
            json!({ "anyOf": [{ "type": "array", "items": item }, item] })
        }
        Shape::Named(item) => json!({ "type": "object", "additionalProperties": describe(item) }),
        Shape::TextOr(other) => json!({ "anyOf": [{ "type": "string" }, describe(other)] }),
        Shape::AnyOf(all) => json!({ "anyOf": all.iter().map(describe).collect::<Value>() }),
        Shape::Table(keys, _) => {
            let properties: Map<_, _> = keys.iter().map(property).collect();
            let required = keys.iter().filter(|key| key.absent == Absent::Required);
            let required: Vec<_> = required.map(|key| key.name).collect();
            json!({
                "type": "object", "properties": properties, "required": required,
                "additionalProperties": false,
            })
        }
    }
}

fn property(key: &Key) -> (String, Value) {
    let mut schema = describe(&key.shape);
    schema["description"] = key.about.into();
    if let Absent::Default(literal) = key.absent
        && let Ok(default) = serde_json::from_str(literal)
    {
        schema["default"] = default;
    }
    (key.name.into(), schema)
}

fn any_case(words: &[&str]) -> String {
    let either = |c: char| format!("[{c}{}]", c.to_ascii_uppercase());
    let words: Vec<String> = words
        .iter()
        .map(|word| word.chars().map(either).collect())
        .collect();
    format!(r"^\s*({})\s*$", words.join("|"))
}
