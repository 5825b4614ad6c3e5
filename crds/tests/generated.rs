//! The YAML in this folder and in the chart is generated. `UPDATE_GENERATED=1 cargo test -p larder-crds` rewrites it.

use std::{env, fs, path::Path};

use serde_json::Value;

#[test]
fn generated_definitions_are_current() {
    for definition in larder_crds::definitions() {
        let mut value = serde_json::to_value(&definition).unwrap();
        unwrap_descriptions(&mut value);
        let body = serde_saphyr::to_string(&value).unwrap();
        let yaml = format!("# Generated from the Rust types in crds/src. Do not edit.\n{body}");
        for folder in [".", "../charts/larder/definitions"] {
            let name = format!("{}.yaml", definition.spec.names.plural);
            let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(folder).join(name);
            if env::var_os("UPDATE_GENERATED").is_some() {
                fs::write(&path, &yaml).unwrap();
            }
            let current = fs::read_to_string(&path).is_ok_and(|found| found == yaml);
            assert!(current, "{} is out of date: run UPDATE_GENERATED=1 cargo test -p larder-crds", path.display());
        }
    }
}

#[test]
fn every_field_is_documented() {
    for definition in larder_crds::definitions() {
        let schema = serde_json::to_value(&definition.spec.versions[0].schema).unwrap();
        let mut missing = Vec::new();
        find_undocumented(&schema["openAPIV3Schema"], &definition.spec.names.kind, &mut missing);
        assert_eq!(missing, Vec::<String>::new());
    }
}

/// `kubectl explain` wraps lines itself.
fn unwrap_descriptions(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(unwrap_descriptions),
        Value::Object(fields) => {
            if let Some(Value::String(text)) = fields.get_mut("description") {
                *text = text.replace('\n', " ");
            }
            fields.values_mut().for_each(unwrap_descriptions);
        }
        _ => {}
    }
}

fn find_undocumented(schema: &Value, path: &str, missing: &mut Vec<String>) {
    if let Some(items) = schema.get("items") {
        find_undocumented(items, path, missing);
    }
    for (name, field) in schema["properties"].as_object().into_iter().flatten() {
        let path = format!("{path}.{name}");
        if field["description"].as_str().is_none_or(str::is_empty) {
            missing.push(path.clone());
        }
        find_undocumented(field, &path, missing);
    }
}
